// A filter: check a code.

import { post } from "./api.js";
import { calls, literal } from "./calls.js";
import { choice, field, form, textInput } from "./controls.js";
import { card, el, title } from "./dom.js";
import { showing } from "./updates.js";

export function filterView({ name, bits, radius, c, ...facts }, { address }) {
  const placeholder = `${Math.ceil(bits / 4)} hex digits`;
  const code = textInput({ class: "code", required: "", placeholder, value: address.get("code") });
  const encoding = choice(["hex", "base64", "bits"]);
  encoding.value = address.get("encoding") ?? "hex";
  const outcome = el("div", { "aria-live": "polite" });
  const odds = facts.false_positive_bound;
  const doubt = odds ? `, except with a probability of at most ${odds.toPrecision(2)}` : "";
  const reach = facts.scheme === "raw" ? radius : Math.floor(c * radius);

  const check = showing(outcome, async () => {
    const [path, body] = [`filters/${name}/check`, { codes: [code.value.trim()], encoding: encoding.value }];
    const [isNear] = (await post(path, body)).near;
    const [tone, verdict, meaning] = isNear
      ? ["close", "Seen something like it", `A stored code is within ${reach} bits${doubt}.`]
      : ["right", "Nothing like it", `This is certain: no stored code is within ${radius} bits.`];
    const parameters = [body.codes, body.encoding].map(literal);
    const python = { method: `filter(${literal(name)}).check`, parameters, printed: "result" };
    return [el(`section.card.hits.${tone}`, {}, title(verdict), meaning), calls(path, body, python)];
  });

  function submit() {
    address.save({ code: code.value.trim(), encoding: encoding.value });
    check();
  }

  if (code.value) check();
  const controls = [el("label.wide", {}, "Code", code), field("Encoding", encoding), el("button.primary", {}, "Check")];
  return [card(title("Seen anything like this?"), form(submit, controls)), outcome];
}
