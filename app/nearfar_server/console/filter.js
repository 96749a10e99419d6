// A filter: check a code.

import { post } from "./api.js";
import { calls } from "./calls.js";
import { choice, counted, el, field, form, heading, showing, size } from "./dom.js";

export function filterView({ name, bits, radius, c, ...facts }) {
  const placeholder = `${Math.ceil(bits / 4)} hex digits`;
  const code = el("input.code", { required: "", spellcheck: false, autocomplete: "off", placeholder });
  const encoding = choice(["hex", "base64", "bits"]);
  const outcome = el("div", { "aria-live": "polite" });
  const odds = facts.false_positive_bound;
  const doubt = odds ? `, except with a probability of at most ${odds.toPrecision(2)}` : "";
  const reach = facts.scheme === "raw" ? radius : Math.floor(c * radius);

  const check = showing(outcome, async () => {
    const body = { codes: [code.value.trim()], encoding: encoding.value };
    const [isNear] = (await post(`filters/${name}/check`, body)).near;
    const [tone, verdict, meaning] = isNear
      ? ["close", "Seen something like it", `A stored code is within ${reach} bits${doubt}.`]
      : ["right", "Nothing like it", `This is certain: no stored code is within ${radius} bits.`];
    const python = `filter(${JSON.stringify(name)}).check(${JSON.stringify(body.codes)}, "${body.encoding}")`;
    return [el(`section.card.hits.${tone}`, {}, el("h2", {}, verdict), meaning), calls(`filters/${name}/check`, body, python)];
  });

  const controls = [el("label.wide", {}, "Code", code), field("Encoding", encoding), el("button.primary", {}, "Check")];
  return [
    heading(name, counted(facts.count, "code"), `${bits} bits`, `radius ${radius}`, facts.scheme, size(facts.memory_bytes)),
    el("section.card", {}, el("h2", {}, "Seen anything like this?"), form(check, controls)),
    outcome,
  ];
}
