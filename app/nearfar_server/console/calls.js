// A request as a command for the shell and as a Python program. Both run as they are.

import { hasKey, origin } from "./api.js";
import { button } from "./controls.js";
import { el } from "./dom.js";
import { stringify } from "./json.js";

const LINE_WIDTH = 88;

const shellWord = (text) => (/^[\w:/.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

export const literal = (value) => stringify(value, { true: "True", false: "False", null: "None" });
export const keywords = (body) => Object.entries(body).map(([name, value]) => `${name}=${literal(value)}`);

// `python` has the client's `method`, its `parameters`, and what is `printed` of its `result`.
export function calls(path, body, python) {
  return el("div.calls", {}, snippet("curl", curlCommand(path, body)), snippet("Python", pythonProgram(python)));
}

function curlCommand(path, body) {
  const key = hasKey() && '-H "Authorization: Bearer $NEARFAR_API_KEY"';
  const parts = [`curl ${shellWord(`${origin}/v1/${path}`)}`, key, `-d ${shellWord(stringify(body))}`];
  return parts.filter(Boolean).join(" \\\n  ");
}

function pythonProgram({ method, parameters, printed }) {
  const start = `    result = client.${method}(`;
  const oneLine = `${start}${parameters.join(", ")})`;
  return [
    ...(hasKey() ? ["import os"] : []),
    "from nearfar import Client",
    "",
    `with Client(${literal(origin)}${hasKey() ? ', os.environ["NEARFAR_API_KEY"]' : ""}) as client:`,
    ...(oneLine.length <= LINE_WIDTH ? [oneLine] : [start, ...packed(parameters, "        "), "    )"]),
    `    print(${printed})`,
  ].join("\n");
}

// As many parameters on each line as fit.
function packed(parameters, indent) {
  const lines = [];
  for (const parameter of parameters) {
    const fits = lines.length > 0 && `${lines.at(-1)} ${parameter},`.length <= LINE_WIDTH;
    lines.push(fits ? `${lines.pop()} ${parameter},` : `${indent}${parameter},`);
  }
  return lines;
}

function snippet(label, text) {
  const code = el("pre", {}, text);
  const copy = async ({ target }) => {
    getSelection().selectAllChildren(code);
    // Only a secure page has the clipboard. Elsewhere the text is left selected.
    await navigator.clipboard?.writeText(text).then(() => (target.textContent = "Copied"), () => {});
  };
  const copyButton = button("Copy", copy, { "aria-label": `Copy the ${label} call` });
  return el("figure", { "aria-label": label }, el("small", {}, label), copyButton, code);
}
