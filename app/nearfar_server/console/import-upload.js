// Sending a file to the server, for a preview or an import. A plan has the `file`, the `kind` and
// `name` of the resource, and the `options` for reading.

import { get, send, upload } from "./api.js";
import { button } from "./controls.js";
import { card, el, quiet, size } from "./dom.js";
import { follow } from "./jobs.js";
import { refill } from "./updates.js";

const CREATED = 201;

// Shows the progress in `node`, with a button that aborts the `controller`.
export function sendFile({ file, kind, name, options }, node, controller, query = {}) {
  const bar = el("progress", { value: 0, "aria-label": "Upload" });
  const cancel = button("Cancel", () => controller.abort());
  refill(node, card(quiet(`Sending ${file.name}, ${size(file.size)}`), el("div.row", {}, bar, cancel)));
  const parameters = new URLSearchParams({ ...options, ...query, filename: file.name });
  return upload(`${kind}/${name}/import?${parameters}`, file, (share) => (bar.value = share), controller.signal);
}

// Gives the job's result. With a `config`, the resource is created, and is removed again if the import fails.
export async function importFile(plan, config, node) {
  const path = `${plan.kind}/${plan.name}`;
  refill(node, card(quiet("Starting the import")));
  if (config && (await send("PUT", path, config)).status !== CREATED) {
    throw new Error(`Someone else has created ${plan.name} since the preview. Nothing was imported.`);
  }
  async function fail(error) {
    // The import's error is the one to show, even if the removal fails too.
    if (config) await removeIfEmpty(path).catch(() => {});
    throw error;
  }
  const started = await sendFile(plan, node, new AbortController()).catch(fail);
  const job = await follow(started, node, { label: `Importing ${plan.file.name}`, mayCancel: true }).catch((error) => {
    throw new Error(`${error.message} The import may still be running. Look for it under Jobs.`);
  });
  return job.result ?? fail(new Error(job.error?.detail ?? "The import was cancelled, and nothing was stored."));
}

async function removeIfEmpty(path) {
  if ((await get(path)).count === 0) await send("DELETE", path);
}
