// The distances from one item: choose a band, and see what is too similar, just right and furthest.

import { post } from "./api.js";
import { bandPicker } from "./band.js";
import { calls, keywords, literal } from "./calls.js";
import { button, choice, field, saved } from "./controls.js";
import { brief, card, el, problem, quiet, title } from "./dom.js";
import { finder } from "./finder.js";
import { itemsOf, summaryOf, titleOf } from "./item.js";
import { debounced, showing } from "./updates.js";

const HITS = 6;
const BINS = 90;
const PAUSE_MS = 60;

function itemButton(item, pick) {
  const distance = item.distance !== undefined && el("output", {}, brief(item.distance));
  const words = el("span", {}, el("strong", {}, titleOf(item)), el("small", {}, summaryOf(item)));
  return button([words, distance], () => pick(item), { class: "item", title: titleOf(item) });
}

export async function distancesView({ name }, { address }) {
  const explorer = el("div", { tabindex: -1 });
  const explore = showing(explorer, async () => {
    const id = address.get("id");
    if (id === undefined) {
      const [first] = (await post(`indexes/${name}/items/find`, { limit: 1 })).items;
      return first ? itemView(name, first, address, pick) : quiet("This index has no items yet.");
    }
    const [item] = itemsOf(await post(`indexes/${name}/items/get`, { ids: [id] }));
    return item ? itemView(name, item, address, pick) : problem(`This index has no item with the id ${id}.`);
  });

  function pick({ id }) {
    address.save({ id, band: null });
    explore().then(() => explorer.focus({ preventScroll: true }));
  }

  await explore();
  return [finder(name, (items) => items.map((item) => itemButton(item, pick))), explorer];
}

async function itemView(name, item, address, pick) {
  const { id } = item;
  const profile = await post(`indexes/${name}/profile`, { id, bins: BINS });
  if (!profile.count) return quiet("There is no other item to compare this one with.");

  const ask = (route, body) => post(`indexes/${name}/${route}`, { ...body, with_attributes: true });
  const column = (tone, text, about, hits, empty) => {
    const content = hits.length ? hits.map((hit) => itemButton(hit, pick)) : quiet(empty);
    return el(`section.card.hits.${tone}`, {}, title(text, about), content);
  };
  const [furthest, nearest] = await Promise.all(["furthest", "nearest"].map((route) => ask(route, { id, k: HITS })));

  const answers = el("div");
  const update = showing(answers, async () => {
    const [low, high] = picker.band();
    const query = { id, k: HITS, min_distance: low, max_distance: high, order: order.value };
    const { hits, took_ms } = await ask("annulus", query);
    const tooSimilar = nearest.hits.filter((hit) => hit.distance < low);
    const took = `${low} to ${high}, in ${brief(took_ms)} ms`;
    const columns = [
      column("close", "Too similar", `below ${low}`, tooSimilar, "Nothing is nearer than the band."),
      column("right", "Just right", took, hits, "The band is empty, and that is certain."),
      column("far", "Furthest", `in ${brief(furthest.took_ms)} ms`, furthest.hits, ""),
    ];
    const python = { method: `index(${literal(name)}).annulus`, parameters: keywords(query), printed: "result.ids" };
    return [el("div.columns", {}, columns), calls(`indexes/${name}/annulus`, query, python)];
  });
  const order = saved(address, "band_order", choice(["nearest", "diverse", "furthest", "any"]), update);

  const { ranks, quantiles } = profile;
  const suggested = profile.count >= 500 ? [ranks[10], ranks[250]] : [quantiles[0.1], quantiles[0.5]];
  const ends = address.list("band").filter(Number.isFinite);
  const moved = debounced((band) => {
    if (!answers.isConnected) return;
    address.save({ id, band }, picker);
    update();
  }, PAUSE_MS);
  const picker = bandPicker(profile.histogram, { suggested, chosen: ends.length === 2 ? ends : null }, moved);

  await update();
  const controls = el("div.row", {}, field("Order", order), picker.controls);
  return [card(title(`Distances from ${titleOf(item)}`, summaryOf(item)), picker.plot, controls), answers];
}
