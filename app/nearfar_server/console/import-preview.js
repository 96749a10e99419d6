// The preview of a file: how it is read, its first items, and what the import would do.

import { choice, field, form, numberInput, saved } from "./controls.js";
import { brief, card, count, el, quiet, shortened, table, title, warning } from "./dom.js";
import { labelled } from "./item.js";
import { toText } from "./json.js";
import { KINDS } from "./kinds.js";

const VALUES_SHOWN = 6;
const REPLACING = {
  indexes: "Each item in the file replaces the stored item that has the same id. Its attributes stay only if the file has none.",
  sets: "Each set in the file replaces the stored set that has the same id. The two are not merged.",
};

// `target` is the resource that exists under the name. If there is none, `settings` configure the new one.
export function previewCard({ file, kind, name }, { read_as, items, suggestions }, { target, settings, advice, start }) {
  const { noun, contents } = KINDS[kind];
  // A table of events adds to the stored sets, and says so.
  const replaces = target && read_as.replace !== false && REPLACING[kind];
  const effect = target
    ? `This adds to the ${noun} ${target.name}, which holds ${contents(target)}.`
    : `This creates the ${noun} ${name}.`;
  const suggestion = (text) => el("div.suggestion", {}, warning(text), advice(text));
  return [
    card(title(`Preview of ${file.name}`, "later rows are not checked"), reading(read_as), firstItems(items)),
    suggestions.map(suggestion),
    card(
      quiet(effect),
      replaces && warning(replaces),
      form(start, settings?.fields, el("button.primary", {}, replaces ? "Add and replace" : "Import")),
    ),
  ];
}

// The inputs for a new resource, and a function that reads its configuration from them and the preview.
export function newResourceSettings(kind, { read_as, items }, address) {
  if (kind === "indexes") {
    const metric = saved(address, "metric", choice(["euclidean", "cosine", "dot", "manhattan"]));
    return { fields: field("Metric", metric), read: () => ({ dim: read_as.dim, metric: metric.value }) };
  }
  if (kind === "sets") {
    if (!items.some((item) => "text" in item)) return { fields: [], read: () => ({}) };
    const tokenizer = saved(address, "tokenizer", choice(["words", "qgrams"]));
    return { fields: field("Tokenizer", tokenizer), read: () => ({ tokenizer: { kind: tokenizer.value } }) };
  }
  const radius = saved(address, "radius", numberInput({ min: 0, step: 1, required: "" }));
  const capacity = saved(address, "capacity", numberInput({ min: 1, step: 1, required: "", value: 1_000_000 }));
  return {
    fields: [field("Radius in bits", radius), field("Capacity", capacity)],
    read: () => ({ bits: read_as.bits, radius: radius.valueAsNumber, capacity: capacity.valueAsNumber }),
  };
}

function reading(facts) {
  const isWorthSaying = ([name, value]) => ["header", "id_column"].includes(name) || (value && value.length !== 0);
  const pairs = Object.entries(facts).filter(isWorthSaying);
  return labelled(pairs.map(([name, value]) => [name, value ?? "none"]));
}

function firstItems(items) {
  const isFilled = (name) => name !== "attributes" || items.some((item) => Object.keys(item.attributes).length);
  const names = [...new Set(items.flatMap(Object.keys))].filter(isFilled);
  return el("div.preview", {}, table(names, items.map((item) => names.map((name) => cell(name, item[name])))));
}

function cell(name, value) {
  if (value === undefined) return "";
  if (name === "attributes") return labelled(Object.entries(value));
  if (!Array.isArray(value)) return shortened(toText(value));
  const isCoordinate = (one) => ["vector", "values"].includes(name) && typeof one === "number";
  const first = value.slice(0, VALUES_SHOWN).map((one) => (isCoordinate(one) ? brief(one) : shortened(toText(one))));
  return first.join(", ") + (value.length > VALUES_SHOWN ? `, … ${count(value.length)} in all` : "");
}
