// A set collection: start a join, watch it, and browse its pairs.

import { get, post, send } from "./api.js";
import { calls, keywords } from "./calls.js";
import { choice, count, counted, el, field, fill, form, heading, problem, quiet, showing, size, table } from "./dom.js";
import { isActive, progress } from "./jobs.js";

const PAGE = 12;
const ITSELF = "(itself)";

export async function setsView({ name, tokenizer, ...facts }, held) {
  const share = (value) => el("input", { type: "number", min: 0, max: 1, step: "any", required: "", value });
  const inputs = {
    threshold: share(0.5),
    max_similarity: share(1),
    measure: choice(["jaccard", "cosine", "dice", "braun_blanquet", "containment"]),
    recall: share(1),
  };
  const other = choice([ITSELF, ...held.sets.map((one) => one.name).filter((one) => one !== name)]);
  const [outcome, call] = [el("div", { "aria-live": "polite" }), el("div")];

  const watch = showing(outcome, async (starting) => {
    let job = await starting;
    const bar = fill(outcome, el("section.card", {}, progress(job))).querySelector("progress");
    while (isActive(job)) {
      job = await get(`jobs/${job.id}?wait=0.2`);
      if (!outcome.isConnected) return null;
      bar.value = job.progress;
    }
    if (job.error) return problem(job.error.detail);
    return job.result ? pairsView(job) : quiet("The join was cancelled.");
  });

  function start() {
    const right = other.value === ITSELF ? undefined : other.value;
    const options = Object.fromEntries(Object.entries(inputs).map(([key, input]) => [key, input.valueAsNumber ?? input.value]));
    if (options.max_similarity === 1) delete options.max_similarity;
    const names = [name, right].filter(Boolean).map((side) => JSON.stringify(side));
    const body = { left: name, right, ...options };
    fill(call, calls("joins", body, `join(${names.join(", ")}, ${keywords(options)}).pairs()`));
    watch(post("joins", body));
  }

  // The last join is shown only if the form can say what it was asked for.
  const sides = (job) => job.resource.split(" × ");
  const isPlain = (settings) => settings?.output === "pairs" && !(settings.k || settings.left_where || settings.right_where);
  const fitsForm = (job) =>
    isPlain(job.settings) && sides(job)[0] === name && sides(job).every((side) => held.sets.some((one) => one.name === side));
  const last = (await get("jobs")).jobs.find(fitsForm);
  if (last) {
    for (const [key, input] of Object.entries(inputs)) input.value = last.settings[key];
    other.value = sides(last).find((side) => side !== name) ?? ITSELF;
    watch(last);
  }
  const controls = [
    field("With", other),
    field("Least similarity", inputs.threshold),
    field("Most similarity", inputs.max_similarity),
    field("Measure", inputs.measure),
    field("Recall", inputs.recall),
  ];
  return [
    heading(name, counted(facts.count, "set"), tokenizer && `texts, by ${tokenizer.kind}`, size(facts.memory_bytes)),
    el("section.card", {}, el("h2", {}, "Find all similar pairs"), form(start, controls, el("button.primary", {}, "Join"))),
    outcome,
    call,
  ];
}

async function pairsView({ id, resource, settings, result }) {
  const [left, right = left] = resource.split(" × ");
  const [rows, place] = [el("div"), el("span.quiet")];
  let cursor = 0;
  const show = showing(rows, async () => {
    const { pairs } = await get(`joins/${id}/pairs?limit=${PAGE}&cursor=${cursor}`);
    const [lefts, rights] = await Promise.all([previews(left, pairs, "left"), previews(right, pairs, "right")]);
    place.textContent = pairs.length ? `${count(cursor + 1)} to ${count(cursor + pairs.length)}` : "";
    const cells = pairs.map((pair, row) => [lefts[row], rights[row], pair.similarity.toFixed(3)]);
    return pairs.length ? table(["Left", "Right", "Similarity"], cells) : quiet("No pair is that similar. Try a lower threshold.");
  });
  const turn = (label, step) => {
    const onclick = () => cursor + step >= 0 && cursor + step < result.pairs && show((cursor += step));
    return el("button", { type: "button", onclick }, label);
  };
  async function download() {
    const file = await (await send("GET", `joins/${id}/pairs?format=csv`)).blob();
    const href = URL.createObjectURL(file);
    el("a", { href, download: "pairs.csv" }).click();
    URL.revokeObjectURL(href);
  }
  const save = el("button", { type: "button", onclick: () => download().catch((error) => fill(rows, problem(error.message))) }, "Save as CSV");
  await show();
  const quality = result.exact ? "exact" : `recall about ${result.estimated_recall.toFixed(2)}`;
  const note = el("small", {}, `${resource} · ${settings.measure} ≥ ${settings.threshold} · ${quality} · ${result.method} · ${result.seconds.toFixed(2)} s`);
  const pager = result.pairs > 0 && el("div.row", {}, turn("Previous", -PAGE), turn("Next", PAGE), place, save);
  return el("section.card.pairs", {}, el("h2", {}, counted(result.pairs, "pair"), note), rows, pager);
}

// Each id with the start of what it holds now; the item or its collection may be gone.
async function previews(name, pairs, side) {
  const ids = pairs.map((pair) => pair[side]);
  const held = await post(`sets/${name}/items/get`, { ids }).catch(() => ({ ids: [] }));
  const texts = new Map(held.ids.map((id, row) => [String(id), held.texts[row] ?? held.sets[row].slice(0, 40).join(" ")]));
  return ids.map((id) => el("div.item", {}, el("span", {}, el("strong", {}, String(id)), el("small", {}, texts.get(String(id))?.slice(0, 200)))));
}
