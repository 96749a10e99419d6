// Jobs, which are watched for as long as they are on the page.

import { get, send } from "./api.js";
import { button } from "./controls.js";
import { card, counted, el, fill, problem, quiet, table } from "./dom.js";

const PAUSE_MS = 1000;

const isActive = (job) => ["queued", "running"].includes(job.state);

function progress(job, mayCancel) {
  const cancel = (event) =>
    send("POST", `jobs/${job.id}/cancel`).catch((error) => event.target.replaceWith(problem(error.message)));
  const bar = el("progress", { "data-job": job.id, value: job.progress, "aria-label": "Progress" });
  return el("div.row", {}, bar, mayCancel && button("Cancel", cancel));
}

// Shows the job's progress in `node`, and gives the job once it has ended or is no longer wanted.
export async function follow(job, node, { label, mayCancel, isWanted = () => true }) {
  if (!isActive(job)) return job;
  const bar = fill(node, card(quiet(label), progress(job, mayCancel))).querySelector("progress");
  while (isActive(job) && isWanted()) {
    job = await get(`jobs/${job.id}?wait=0.2`);
    bar.value = job.progress;
  }
  return job;
}

function outcome(job, mayCancel) {
  if (isActive(job)) return progress(job, mayCancel);
  if (!job.result) return job.error?.detail ?? "";
  const { pairs, rows, count: items, seconds } = job.result;
  return `${pairs === undefined ? counted(rows ?? items, "item") : counted(pairs, "pair")} in ${seconds.toFixed(2)} s`;
}

export function jobList(mayCancel, most = 200) {
  const list = el("section.card.listing");
  const row = (job) => [
    job.resource,
    job.kind,
    new Date(1000 * job.created_at).toLocaleString(),
    el(`span.chip.${job.state}`, {}, job.state),
    outcome(job, mayCancel),
  ];
  // The table is only made anew when a state changes, so that the keyboard keeps its place.
  async function refresh(shown) {
    const jobs = (await get("jobs")).jobs.slice(0, most);
    const states = jobs.map((job) => job.id + job.state).join();
    const names = ["Resource", "Job", "Started", "State", "Outcome"];
    if (states !== shown) fill(list, jobs.length ? table(names, jobs.map(row)) : quiet("No jobs yet."));
    for (const bar of list.querySelectorAll("progress")) {
      bar.value = jobs.find((job) => job.id === bar.dataset.job).progress;
    }
    return states;
  }
  async function watch(shown) {
    const states = await refresh(shown).catch((error) => void fill(list, problem(error.message)));
    setTimeout(() => list.isConnected && watch(states), PAUSE_MS);
  }
  watch();
  return list;
}
