// A `where` as a list of rows, each with an `attribute`, a `test` and a `value`; and back.

import { fromText, isObject, isScalar, stringify, toText } from "./json.js";

// The API has no test `is`, which it writes as the bare value, and it writes `absent` as `exists: false`.
export const TESTS = {
  is: { label: "is", takes: "value" },
  in: { label: "is one of", takes: "list" },
  not_in: { label: "is none of", takes: "list" },
  all: { label: "has all of", takes: "list" },
  gt: { label: ">", takes: "value" },
  gte: { label: "≥", takes: "value" },
  lt: { label: "<", takes: "value" },
  lte: { label: "≤", takes: "value" },
  exists: { label: "exists", takes: "nothing" },
  absent: { label: "is absent", takes: "nothing" },
};

// Null if rows cannot say it, as with `$or` and `$not`.
export function rowsOf(where) {
  if (!isObject(where)) return null;
  const rows = Object.entries(where).flatMap(([attribute, tests]) => {
    if (attribute === "$and" && Array.isArray(tests)) return tests.flatMap(rowsOf);
    if (!isObject(tests)) return { attribute, test: "is", value: tests };
    return Object.entries(tests).map(([test, value]) =>
      test === "exists" && value === false ? { attribute, test: "absent", value: true } : { attribute, test, value },
    );
  });
  return rows.every((row) => row && fitsInputs(row)) ? rows : null;
}

function fitsInputs({ attribute, test, value }) {
  if (!/^.+$/.test(attribute) || ["$and", "$or", "$not"].includes(attribute)) return false;
  const takes = TESTS[test]?.takes;
  if (takes === "list") return Array.isArray(value) && value.length > 0 && value.every(isScalar);
  return takes === "value" ? isScalar(value) : takes === "nothing" && value === true;
}

// Tests on one attribute share an object. Those that cannot, such as two of one kind, go into `$and`.
export function whereOf(rows) {
  const [where, others] = [new Map(), []];
  for (const { attribute, test, value } of rows) {
    const tests = test === "is" ? value : test === "absent" ? { exists: false } : { [test]: value };
    const earlier = where.get(attribute);
    const canMerge = isObject(earlier) && isObject(tests) && !Object.keys(tests).some((key) => key in earlier);
    if (!where.has(attribute)) where.set(attribute, tests);
    else if (canMerge) where.set(attribute, { ...earlier, ...tests });
    else others.push({ [attribute]: tests });
  }
  if (others.length) where.set("$and", others);
  return Object.fromEntries(where);
}

const asksFor = (attribute, value) => (row) => row.attribute === attribute && row.test === "is" && row.value === value;

export const requires = (where, attribute, value) => rowsOf(where)?.some(asksFor(attribute, value)) ?? false;

// Adds the condition that the attribute has this value or, if it is there already, takes it away.
export function toggled(where, attribute, value) {
  const rows = rowsOf(where);
  if (!rows) return { $and: [where, { [attribute]: value }] };
  const others = rows.filter((row) => !asksFor(attribute, value)(row));
  return whereOf(others.length < rows.length ? others : [...rows, { attribute, test: "is", value }]);
}

// Values are separated by commas, so a string that holds a comma or a quote is written in quotes.
export const listToText = (values) => values.map((one) => (/[,"]/.test(one) ? stringify(one) : toText(one))).join(", ");

export function listFromText(text) {
  const pieces = text.match(/(?:"(?:[^"\\]|\\.)*"|[^,])+/g) ?? [];
  return pieces.map((piece) => piece.trim()).filter(Boolean).map(fromText);
}
