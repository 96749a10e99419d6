// The inputs for a recommendation's rules, and the request that they stand for.

import { isEmpty } from "./address.js";
import { conditionEditor } from "./conditions.js";
import { choice, editableRows, field, numberInput, saved, textInput, withSuggestions } from "./controls.js";
import { el } from "./dom.js";
import { pickedIds } from "./picks.js";

// These are in the address under the names that they have in the request.
const FIELDS = ["combine", "order", "where", "boost", "caps", "spacing", "diversity", "k"];

export function requestOf(address) {
  const [like, unlike, avoided] = ["like", "unlike", "avoid"].map((role) => pickedIds(address, role));
  const ids = address.get("avoid_liked") ? [...new Set([...like, ...avoided])] : avoided;
  const avoid = ids.length ? { ids, within: address.get("within") ?? 0 } : null;
  const fields = [...Object.entries({ like, unlike, avoid }), ...FIELDS.map((name) => [name, address.get(name)])];
  return Object.fromEntries(fields.filter(([, value]) => !isEmpty(value)));
}

export function ruleInputs(address, sample, onchange) {
  const kept = (name, control) => saved(address, name, control, onchange);
  const save = (name, value, control) => {
    address.save({ [name]: value }, control);
    onchange();
  };
  const numbersByAttribute = (name, noun, names, number) => {
    const build = (row) => attributeAndNumber(row, names, number);
    const changed = (rows, control) => save(name, Object.fromEntries(rows), control);
    return editableRows(noun, Object.entries(address.object(name)), build, changed);
  };

  const where = conditionEditor(address.get("where") ?? {}, sample, (next, control) => save("where", next, control));
  const cap = { "aria-label": "Most hits with one value", min: 1, step: 1, value: 1 };
  const weight = { "aria-label": "Weight", value: 0.1 };
  const combine = choice([["mean", "their mean"], ["any", "any of them"]]);
  return [
    el(
      "div.fields.ranking",
      {},
      field("Order", kept("order", choice(["nearest", "furthest"]))),
      field("Combine likes", kept("combine", combine)),
      field("Hits (k)", kept("k", numberInput({ min: 1, step: 1, placeholder: 10 }))),
    ),
    group("Conditions", "which items qualify", where.node),
    group("Avoid", "leave out what is close to an avoided item", [
      el(
        "div.fields",
        {},
        field("Within distance", kept("within", numberInput({ min: 0, placeholder: 0 }))),
        el("label.check", {}, kept("avoid_liked", el("input", { type: "checkbox" })), "Avoid the liked too"),
      ),
    ]),
    group("Caps", "the most hits that share a value", numbersByAttribute("caps", "cap", sample.names, cap)),
    group("Boosts", "add weight × value to the score", numbersByAttribute("boost", "boost", sample.numericNames, weight)),
    group("Variety", "keep the hits apart from each other", [
      el(
        "div.fields",
        {},
        field("Spacing", kept("spacing", numberInput({ min: 0, placeholder: "off" }))),
        slider("Diversity", kept("diversity", el("input", { type: "range", min: 0, max: 1, step: 0.01, value: 0 }))),
      ),
    ]),
  ];
}

const group = (name, meaning, content) =>
  el("fieldset", {}, el("legend", {}, name, " ", el("small", {}, meaning)), content);

function slider(label, input) {
  const shown = el("span", { "aria-hidden": true }, input.value);
  input.addEventListener("input", () => (shown.textContent = input.value));
  return field(el("span.spread", {}, label, shown), input);
}

function attributeAndNumber([name, value] = [], names, properties) {
  const attribute = textInput({ "aria-label": "Attribute", placeholder: "Attribute", value: name });
  const number = numberInput({ ...properties, value: value ?? properties.value });
  const read = () => attribute.value && number.value && [attribute.value, number.valueAsNumber];
  return { controls: [withSuggestions(attribute, () => names), number], read };
}
