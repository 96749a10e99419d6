// A request as a line for the shell and as a line of Python.

import { hasKey, origin } from "./api.js";
import { el } from "./dom.js";

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

export const keywords = (body) =>
  Object.entries(body).map(([name, value]) => `${name}=${JSON.stringify(value)}`).join(", ");

export function calls(path, body, python) {
  const key = hasKey() ? ' -H "Authorization: Bearer $NEARFAR_API_KEY"' : "";
  const curl = `curl ${origin}/v1/${path}${key} -d ${quoted(JSON.stringify(body))}`;
  return el("div.calls", {}, snippet("curl", curl), snippet("Python", `client.${python}`));
}

function snippet(label, text) {
  const code = el("pre", {}, text);
  const copy = async ({ target }) => {
    getSelection().selectAllChildren(code);
    // Only a secure page has the clipboard. Elsewhere the text is left selected.
    await navigator.clipboard?.writeText(text).then(() => (target.textContent = "Copied"), () => {});
  };
  const button = el("button", { type: "button", onclick: copy, "aria-label": `Copy the ${label} call` }, "Copy");
  return [el("small", {}, label), code, button];
}
