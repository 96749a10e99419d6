// The joins of a set collection: start one, and watch it.

import { get, post } from "./api.js";
import { calls, keywords, literal } from "./calls.js";
import { choice, field, form, numberInput } from "./controls.js";
import { card, el, fill, problem, quiet, title, warning } from "./dom.js";
import { follow } from "./jobs.js";
import { pairsView } from "./pairs.js";
import { showing } from "./updates.js";

const ITSELF = "(itself)";

export async function joinsView({ name }, { address, held, mayWrite }) {
  const share = (value) => numberInput({ min: 0, max: 1, required: "", value });
  const inputs = {
    threshold: share(0.5),
    max_similarity: share(1),
    measure: choice(["jaccard", "cosine", "dice", "braun_blanquet", "containment"]),
    recall: share(1),
  };
  const other = choice([ITSELF, ...held.sets.map((one) => one.name).filter((one) => one !== name)]);
  const [outcome, call] = [el("div", { "aria-live": "polite" }), el("div")];

  // `getJob` starts a join or gives an earlier one. Each has its own node for progress, which a later one removes.
  const watch = showing(outcome, async (getJob) => {
    const progress = el("div");
    fill(outcome, progress);
    const isWanted = () => address.isCurrent && outcome.contains(progress);
    const job = await follow(await getJob(isWanted), progress, { label: "Joining", mayCancel: mayWrite, isWanted });
    if (job.error) return problem(job.error.detail);
    return job.result ? pairsView(job, address) : quiet("The join was cancelled.");
  });

  // Shows the calls for what the form says, and gives their body.
  function showCalls() {
    const right = other.value === ITSELF ? undefined : other.value;
    const values = Object.entries(inputs).map(([key, input]) => [key, input.valueAsNumber ?? input.value]);
    const options = Object.fromEntries(values);
    if (options.max_similarity === 1) delete options.max_similarity;
    const parameters = [...[name, right].filter(Boolean).map(literal), ...keywords(options)];
    const body = { left: name, right, ...options };
    fill(call, calls("joins", body, { method: "join", parameters, printed: "result.pairs()" }));
    return body;
  }

  async function start(isWanted) {
    const job = await post("joins", showCalls());
    if (isWanted()) address.save({ job: job.id, skip: null });
    return job;
  }

  // A join is shown only if the form can say what it was asked for.
  const sides = (job) => job.resource.split(" × ");
  const isHeld = (side) => held.sets.some((one) => one.name === side);
  const isPlain = (asked) => asked?.output === "pairs" && !(asked.k || asked.left_where || asked.right_where);
  const fitsForm = (job) => isPlain(job.settings) && sides(job)[0] === name && sides(job).every(isHeld);
  const [jobs, wanted] = [(await get("jobs")).jobs.filter(fitsForm), address.get("job")];
  const shown = wanted ? jobs.find((job) => job.id === wanted) : jobs[0];
  if (shown) {
    for (const [key, input] of Object.entries(inputs)) input.value = shown.settings[key];
    other.value = sides(shown).find((side) => side !== name) ?? ITSELF;
    showCalls();
    watch(() => shown);
  } else if (wanted) {
    fill(outcome, warning("The server no longer has that join."));
  }

  if (!mayWrite) return [quiet("The read-only key can show the pairs of a join, but cannot start one."), outcome];
  const controls = [
    field("With", other),
    field("Least similarity", inputs.threshold),
    field("Most similarity", inputs.max_similarity),
    field("Measure", inputs.measure),
    field("Recall", inputs.recall),
    el("button.primary", {}, "Join"),
  ];
  return [card(title("Find all similar pairs"), form(() => watch(start), controls)), outcome, call];
}
