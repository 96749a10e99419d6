// Inputs and buttons that several views use.

import { count, el, fill } from "./dom.js";

let datalists = 0;

export const field = (label, control) => el("label", {}, label, control);
export const numberInput = (properties) => el("input", { type: "number", step: "any", ...properties });
export const textInput = (properties) =>
  el("input", { autocomplete: "off", autocapitalize: "off", spellcheck: false, ...properties });
export const button = (label, onclick, properties) => el("button", { type: "button", onclick, ...properties }, label);
export const removeButton = (label, onclick) => button("×", onclick, { class: "remove", "aria-label": label });

// Each option is a value, or a pair of a value and its label.
export function choice(options, properties = {}) {
  const option = ([value, label = value]) => el("option", { value }, label);
  return el("select", properties, options.map((one) => option([one].flat())));
}

export function form(submit, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit();
  };
  return el("form.row", { onsubmit }, children);
}

// Gives `input` a list of suggestions, which `load` finds whenever the input gets the focus.
export function withSuggestions(input, load) {
  const list = el("datalist", { id: `suggestions-${++datalists}` });
  input.setAttribute("list", list.id);
  input.addEventListener("focus", async () => fill(list, (await load()).map((value) => el("option", { value }))));
  return [input, list];
}

// Keeps the value of `control` in the address under `name`, unless it is the value that the control came with.
export function saved(address, name, control, onchange = () => {}) {
  const property = control.type === "checkbox" ? "checked" : "value";
  const isNumber = ["number", "range"].includes(control.type);
  const initial = control[property];
  control[property] = address.get(name) ?? initial;
  control.addEventListener("input", () => {
    const value = control[property] === initial ? "" : control[property];
    address.save({ [name]: isNumber && value ? Number(value) : value }, control);
    onchange();
  });
  return control;
}

// Rows that can be added and removed. `build(row)` gives a row's `controls`, and a function `read`
// that gives its value, or nothing while it is incomplete. `onchange` gets the complete rows.
export function editableRows(noun, initial, build, onchange) {
  const [list, readers] = [el("div.rows"), new Map()];
  const changed = (control) => onchange([...readers.values()].map((read) => read()).filter(Boolean), control);

  function add(row) {
    const { controls, read } = build(row);
    const remove = removeButton(`Remove this ${noun}`, () => {
      readers.delete(line);
      line.remove();
      addButton.focus();
      changed();
    });
    const line = el(`div.${noun}`, { oninput: ({ target }) => changed(target) }, controls, remove);
    readers.set(line, read);
    return list.appendChild(line);
  }

  const addButton = button(`Add a ${noun}`, () => add().querySelector("input").focus(), { class: "link" });
  for (const row of initial) add(row);
  return [list, addButton];
}

// `previous` and `next` turn the page, or are false at an end. A button there stays focusable.
export function pager({ skipped, shown, total, previous, next }) {
  const turn = (label, go) => button(label, () => go && go(), { "aria-disabled": !go });
  const place = shown ? `${count(skipped + 1)} to ${count(skipped + shown)} of ${count(total)}` : "";
  return el("div.pager", {}, el("span.quiet", {}, place), turn("Previous", previous), turn("Next", next));
}
