// Jobs, which are watched for as long as they are on the page.

import { get, send } from "./api.js";
import { counted, el, fill, problem, quiet, table } from "./dom.js";

const PAUSE_MS = 1000;

export const isActive = (job) => ["queued", "running"].includes(job.state);

export function progress(job) {
  const cancel = (event) =>
    send("DELETE", `jobs/${job.id}`).catch((error) => event.target.replaceWith(problem(error.message)));
  const bar = el("progress", { "data-job": job.id, value: job.progress, "aria-label": "Progress" });
  return el("div.row", {}, bar, el("button", { type: "button", onclick: cancel }, "Cancel"));
}

function outcome(job) {
  if (isActive(job)) return progress(job);
  if (!job.result) return job.error?.detail ?? "";
  const { pairs, count: items, seconds } = job.result;
  return `${pairs === undefined ? counted(items, "item") : counted(pairs, "pair")} in ${seconds.toFixed(2)} s`;
}

export function jobList(most = 200) {
  const card = el("section.card");
  const row = (job) => [
    job.kind,
    job.resource,
    new Date(1000 * job.created_at).toLocaleString(),
    el(`span.chip.${job.state}`, {}, job.state),
    outcome(job),
  ];
  // The table is only made anew when a state changes, so that the keyboard keeps its place.
  async function refresh(shown) {
    const jobs = (await get("jobs")).jobs.slice(0, most);
    const states = jobs.map((job) => job.id + job.state).join();
    const names = ["Job", "Of", "Started", "State", "Outcome"];
    if (states !== shown) fill(card, jobs.length ? table(names, jobs.map(row)) : quiet("No jobs yet."));
    for (const bar of card.querySelectorAll("progress")) {
      bar.value = jobs.find((job) => job.id === bar.dataset.job).progress;
    }
    return states;
  }
  async function watch(shown) {
    const states = await refresh(shown).catch((error) => void fill(card, problem(error.message)));
    setTimeout(() => card.isConnected && watch(states), PAUSE_MS);
  }
  watch();
  return card;
}
