// How an item is shown: its title, and its attributes.

import { el, shortened } from "./dom.js";
import { isObject, toText } from "./json.js";

const titleAttribute = (attributes) => Object.keys(attributes).find((name) => /^(title|name)$/i.test(name));
const readable = (value) => (Array.isArray(value) && value.length ? value.map(toText).join(", ") : toText(value));

// Its attribute `title` or `name` if it has one, and otherwise its id.
export function titleOf({ id, attributes = {} }) {
  const title = attributes[titleAttribute(attributes)] ?? "";
  return title === "" ? String(id) : shortened(typeof title === "string" ? title : readable(title));
}

// Pairs of a name and a value, for all that the title does not say.
function detailsOf({ id, attributes = {} }) {
  const title = titleAttribute(attributes);
  const others = Object.entries(attributes).filter(([name]) => name !== title);
  return title ? [["id", id], ...others] : others;
}

// The details on one line. To save room, only numbers and bools have their names.
export function summaryOf(item) {
  const needsName = (value) => ["number", "bigint", "boolean"].includes(typeof value);
  return detailsOf(item).map(([name, value]) => (needsName(value) ? `${name} ${value}` : readable(value))).join(" · ");
}

export function labelled(pairs) {
  const pair = ([name, value]) => {
    const text = readable(value);
    return el("div", {}, el("dt", {}, name), el("dd", { title: text }, shortened(text)));
  };
  return el("dl", {}, pairs.map(pair));
}

// One entry of a list of items. `extra` is further pairs to show, and `beside` goes to the right.
export function itemRow(item, { extra = [], beside = [] } = {}) {
  const words = el("div", {}, el("strong", {}, titleOf(item)), labelled([...extra, ...detailsOf(item)]));
  return el("li", {}, words, beside);
}

// A page of `/items/list` or `/items/get` has parallel lists.
export const itemsOf = (page) =>
  page.ids.map((id, row) => ({ id, attributes: page.attributes[row], set: page.sets?.[row], text: page.texts?.[row] }));

// The values that these items have, by the name of the attribute. A nested one is named as in `shop.city`.
export function valuesByAttribute(items) {
  const found = new Map();
  function visit(name, value) {
    if (Array.isArray(value)) value.forEach((one) => visit(name, one));
    else if (isObject(value)) Object.entries(value).forEach(([key, one]) => visit(`${name}.${key}`, one));
    else found.set(name, (found.get(name) ?? new Set()).add(value));
  }
  for (const { attributes } of items) Object.entries(attributes).forEach(([name, value]) => visit(name, value));
  return found;
}
