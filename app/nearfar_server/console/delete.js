// Deleting a resource, after a dialog has asked whether that is meant.

import { send } from "./api.js";
import { button } from "./controls.js";
import { el, fill, problem, quiet } from "./dom.js";
import { KINDS } from "./kinds.js";

export function deleteButton(kind, resource, ondeleted) {
  const properties = { class: "delete", "aria-label": `Delete ${resource.name}` };
  return button("Delete", () => askFirst(kind, resource, ondeleted), properties);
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
    quiet(kind === "aliases" ? `Its target, ${resource.target}, stays.` : loss),
    refusal,
    el("div.spread", {}, button("Keep it", () => dialog.close()), button("Delete", remove, { class: "primary danger" })),
  );
  document.body.appendChild(dialog).showModal();
}
