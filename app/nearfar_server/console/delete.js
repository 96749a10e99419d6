// Deleting a resource, after a dialog has asked whether that is meant.

import { get, send } from "./api.js";
import { button } from "./controls.js";
import { el, fill, problem, quiet } from "./dom.js";
import { KINDS } from "./kinds.js";

// The resource is fetched on the click, so that the dialog says what it holds now.
export function deleteButton(kind, name, ondeleted) {
  const ask = (event) =>
    get(`${kind}/${name}`).then(
      (resource) => askFirst(kind, resource, ondeleted),
      (error) => event.target.replaceWith(problem(error.message)),
    );
  return button("Delete", ask, { class: "delete", "aria-label": `Delete ${name}` });
}

function askFirst(kind, resource, ondeleted) {
  const { noun, contents } = KINDS[kind];
  const refusal = el("div");
  async function remove() {
    try {
      await send("DELETE", `${kind}/${resource.name}`);
      dialog.close();
      ondeleted();
    } catch (error) {
      fill(refusal, problem(error.message));
    }
  }
  const loss = contents ? `It holds ${contents(resource)}. This cannot be undone.` : "This cannot be undone.";
  const dialog = el(
    "dialog",
    { "aria-labelledby": "delete-title", onclose: () => dialog.remove() },
    el("h2", { id: "delete-title" }, `Delete the ${noun} ${resource.name}?`),
    quiet(kind === "aliases" ? `Requests that use this name will fail. Its target, ${resource.target}, stays.` : loss),
    refusal,
    el("div.spread", {}, button("Keep it", () => dialog.close()), button("Delete", remove, { class: "primary danger" })),
  );
  document.body.appendChild(dialog).showModal();
}
