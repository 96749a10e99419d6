// An editor for a `where`: as rows of inputs, or as JSON for what rows cannot say.

import { button, choice, editableRows, textInput, withSuggestions } from "./controls.js";
import { el, fill, problem } from "./dom.js";
import { fromText, isObject, stringify, toText } from "./json.js";
import { refill } from "./updates.js";
import { listFromText, listToText, rowsOf, TESTS, whereOf } from "./where.js";

const HINTS = { value: 'Drama, 7 or "7"', list: "a, b, c" };

// `sample` suggests names and values. `onchange` gets the new `where`, and the control that changed it.
export function conditionEditor(where, sample, onchange) {
  const node = el("div.conditions");

  function changed(next, control) {
    where = next;
    onchange(where, control);
  }

  function asRows(rows) {
    const build = (row) => conditionInputs(row, sample);
    return [
      editableRows("condition", rows, build, (all, control) => changed(whereOf(all), control)),
      button("Edit as JSON", () => refill(node, asJson()), { class: "link" }),
    ];
  }

  function asJson() {
    const complaint = el("div");
    const input = el("textarea.code", { rows: 4, spellcheck: false, "aria-label": "Conditions as JSON" });
    input.value = stringify(where);
    input.oninput = () => {
      const next = fromText(input.value.trim() || "{}");
      fill(complaint, !isObject(next) && problem("This is not a JSON object, so the last one still applies."));
      if (isObject(next)) changed(next, input);
    };
    const toRows = () => {
      const rows = rowsOf(where);
      if (rows) refill(node, asRows(rows));
      else fill(complaint, problem("These conditions can only be written as JSON."));
    };
    return [input, complaint, button("Edit as rows", toRows, { class: "link" })];
  }

  function show(next) {
    where = next;
    const rows = rowsOf(where);
    fill(node, rows ? asRows(rows) : asJson());
  }

  show(where);
  return { node, show };
}

function conditionInputs(row = { attribute: "", test: "is" }, sample) {
  const attribute = textInput({ "aria-label": "Attribute", placeholder: "Attribute", value: row.attribute });
  const options = Object.entries(TESTS).map(([name, { label }]) => [name, label]);
  const test = choice(options, { "aria-label": "Test", oninput: fitValueToTest });
  const value = textInput({ "aria-label": "Value" });
  const takes = () => TESTS[test.value].takes;

  function fitValueToTest() {
    value.disabled = takes() === "nothing";
    value.placeholder = HINTS[takes()] ?? "";
    if (value.disabled) value.value = "";
  }

  function read() {
    const text = value.value.trim();
    if (!attribute.value || !(text || takes() === "nothing")) return null;
    const readers = { value: fromText, list: listFromText, nothing: () => true };
    return { attribute: attribute.value, test: test.value, value: readers[takes()](text) };
  }

  test.value = row.test;
  if (row.value !== undefined) value.value = takes() === "list" ? listToText(row.value) : toText(row.value);
  fitValueToTest();
  const commonValues = async () => (attribute.value ? await sample.commonValues(attribute.value) : []).map(toText);
  return { controls: [withSuggestions(attribute, () => sample.names), test, withSuggestions(value, commonValues)], read };
}
