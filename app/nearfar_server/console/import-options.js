// The options for reading a file. Their names, choices and descriptions come from the API's schema.

import { button, choice, textInput } from "./controls.js";
import { el, fill } from "./dom.js";

const SET_BY_THE_PAGE = ["name", "filename", "preview", "wait"];
const PLACEHOLDERS = ["NAME", "FIRST..LAST"];

export function importOptions(schema, address, onchange) {
  const [summary, fields] = [el("summary"), el("div.fields.options")];
  const node = el("details", {}, summary, fields);
  let [inputs, shownKind] = [new Map(), null];

  const values = () => Object.fromEntries([...inputs].map(([name, { value }]) => [name, value]).filter(([, one]) => one));

  function summarise() {
    const given = Object.entries(values()).map(([name, value]) => `${name}=${value}`);
    fill(summary, "Options ", el("small", {}, given.join(", ") || "none is set"));
  }

  function changed() {
    address.save({ options: values() });
    summarise();
    onchange();
  }

  function showFor(kind) {
    if (kind === shownKind) return;
    const { parameters } = schema.paths[`/v1/${kind}/{name}/import`].post;
    const offered = parameters.filter(({ name }) => !SET_BY_THE_PAGE.includes(name));
    const inputWithValue = (option) => inputFor(option, address.object("options")[option.name], changed);
    [inputs, shownKind] = [new Map(offered.map((option) => [option.name, inputWithValue(option)])), kind];
    fill(fields, offered.map((option) => describedField(option, inputs.get(option.name))));
    summarise();
  }

  function clear(name) {
    if (inputs.has(name)) inputs.get(name).value = "";
    address.save({ options: values() });
    summarise();
  }

  // Sets the options. Where the server names an option but cannot know its value, that input gets the focus.
  function apply(pairs) {
    const [unknown] = pairs.find(([, value]) => PLACEHOLDERS.includes(value)) ?? [];
    for (const [name, value] of pairs) if (!PLACEHOLDERS.includes(value)) inputs.get(name).value = value;
    if (!unknown) return changed();
    node.open = true;
    inputs.get(unknown).focus();
  }

  // A button for each setting that a message offers, such as `id_column=sku` or `header=false&id_column=1`.
  function advice(message) {
    const offers = new Set([...message.matchAll(/`([a-z_]+=[^`]+)`/g)].map((match) => match[1]));
    return [...offers].map((offer) => {
      const pairs = offer.split(/&(?=[a-z_]+=)/).map((pair) => pair.split(/=(.*)/s, 2));
      return pairs.every(([name]) => inputs.has(name)) && button(`Set ${offer}`, () => apply(pairs));
    });
  }

  return { node, values, showFor, clear, advice };
}

function inputFor({ schema }, value, onchange) {
  const [form] = schema.anyOf ?? [schema];
  const choices = form.type === "boolean" ? ["true", "false"] : form.enum;
  const input = choices ? choice([["", "automatic"], ...choices], { onchange }) : textInput({ onchange });
  input.value = value ?? "";
  return input;
}

function describedField({ name, description = "" }, input) {
  const id = `about-${name}`;
  const pieces = description.split("`").map((piece, at) => (at % 2 ? el("code", {}, piece) : piece));
  input.setAttribute("aria-describedby", id);
  return el("div", {}, el("label", {}, el("code", {}, name), input), el("small", { id }, pieces));
}
