// The recommend playground: pick items, set rules, and see the hits with the calls that give them.

import { post } from "./api.js";
import { calls, keywords, literal } from "./calls.js";
import { brief, card, counted, el, problem, quiet, title, warning } from "./dom.js";
import { finder } from "./finder.js";
import { itemRow } from "./item.js";
import { stringify } from "./json.js";
import { itemPicks } from "./picks.js";
import { requestOf, ruleInputs } from "./rules.js";
import { sampleOf } from "./sample.js";
import { debounced, refill, showing } from "./updates.js";

const PAUSE_MS = 120;
const DEFAULT_K = 10;
const STARTERS = 8;

export async function recommendView({ name, metric }, { address }) {
  const picks = itemPicks(name, address, () => {
    refill(picked, picks.lists());
    update();
  });
  const [sample] = await Promise.all([sampleOf(`indexes/${name}`), picks.loadTitles()]);
  if (!sample.items.length) return quiet("This index has no items yet.");

  const [picked, answer] = [el("section.card", {}, picks.lists()), el("div")];
  const toPickFrom = (items) => el("ul.items", {}, items.map((item) => itemRow(item, { beside: picks.buttons(item) })));
  const update = showing(answer, async () => {
    const request = requestOf(address);
    if (request.like) return answerTo(name, metric, request, picks);
    const advice = quiet("Find one above, browse under Items, or take one of these.");
    return card(title("Like an item to start"), advice, toPickFrom(sample.items.slice(0, STARTERS)));
  });

  // On a phone the rules start folded, since they stand between the picks and the hits.
  const open = matchMedia("(max-width: 1000px)").matches ? null : "";
  const inputs = ruleInputs(address, sample, debounced(update, PAUSE_MS));
  const rules = el("details.card.rules", { open }, el("summary", {}, "Rules"), inputs);
  await update();
  return [finder(name, toPickFrom), el("div.playground", {}, el("div", {}, picked, rules), answer)];
}

// The calls are shown with an error too, since they are what the error is about.
async function answerTo(name, metric, request, picks) {
  const path = `indexes/${name}/recommend`;
  const outcome = await post(path, { ...request, with_attributes: true }).then(
    (reply) => hitsCard(metric, request, reply, picks),
    (error) => problem(error.message),
  );
  const python = { method: `index(${literal(name)}).recommend`, parameters: keywords(request), printed: "result.ids" };
  return [outcome, calls(path, request, python)];
}

function hitsCard(metric, request, { hits, missing, warnings = [], exact, took_ms }, picks) {
  const figure = (label, value) => el("span.figure", {}, el("small", {}, label), brief(value));
  const row = (hit) => {
    const extra = hit.because === undefined ? [] : [["closest to", picks.titleOfId(hit.because)]];
    const closeness = metric === "dot" ? figure("product", -hit.distance) : figure("distance", hit.distance);
    const figures = [closeness, request.boost && figure("score", hit.score)];
    return itemRow(hit, { extra, beside: [figures, picks.buttons(hit)] });
  };
  const skipped = missing.map((id) => stringify(id)).join(", ");
  return card(
    title(counted(hits.length, "hit"), `${exact ? "exact" : "approximate"}, in ${brief(took_ms)} ms`),
    warnings.map(warning),
    skipped && warning(`These ids are not in the index, and were skipped: ${skipped}`),
    el("ol.items", { "aria-label": "Hits" }, hits.map(row)),
    hits.length < (request.k ?? DEFAULT_K) && quiet(`No ${hits.length ? "other " : ""}item meets the rules.`),
  );
}
