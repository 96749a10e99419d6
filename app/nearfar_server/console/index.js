// An index: pick an item, choose a band, and see what is too similar, just right and furthest.

import { post } from "./api.js";
import { bandPicker } from "./band.js";
import { calls, keywords } from "./calls.js";
import { brief, choice, counted, el, field, form, heading, quiet, showing, size } from "./dom.js";

const HITS = 6;
const BINS = 90;
const PAUSE_MS = 60;

function debounced(work) {
  let timer;
  const cancel = () => clearTimeout(timer);
  const soon = (...inputs) => {
    cancel();
    timer = setTimeout(work, PAUSE_MS, ...inputs);
  };
  return Object.assign(soon, { cancel });
}

// An item goes by its title or name if it has one, and else by its id.
function labels({ id, attributes }) {
  const text = (value) => (typeof value === "object" && !Array.isArray(value) ? JSON.stringify(value) : [value].flat().join(", "));
  const title = Object.keys(attributes).find((name) => /^(title|name)$/i.test(name));
  const rest = Object.entries(attributes).filter(([name]) => name !== title).map(([, value]) => text(value));
  return title ? [text(attributes[title]), [id, ...rest].join(" · ")] : [String(id), rest.join(" · ")];
}

function itemButton(item, pick) {
  const [title, rest] = labels(item);
  const distance = item.distance !== undefined && el("output", {}, brief(item.distance));
  const words = el("span", {}, el("strong", {}, title), el("small", {}, rest));
  return el("button.item", { type: "button", title, onclick: () => pick(item) }, words, distance);
}

export async function indexView(index) {
  const { name, dim, metric } = index;
  const top = heading(name, counted(index.count, "item"), `${dim}-d`, metric, size(index.memory_bytes), index.embedder && `embedded by ${index.embedder}`);
  const find = async (text, limit) => (await post(`indexes/${name}/items/find`, { text, limit })).items;
  const [first] = await find("", 1);
  if (!first) return [top, quiet("This index has no items yet.")];

  const [matches, explorer] = [el("div.matches", { "aria-live": "polite" }), el("div", { tabindex: -1 })];
  const explore = showing(explorer, (item) => itemView(name, item, pick));
  const suggest = showing(matches, async (text) => {
    const items = text ? await find(text, 8) : [];
    return text && !items.length ? quiet("No item has that in its id or attributes.") : items.map((item) => itemButton(item, pick));
  });
  const input = el("input", { type: "search", maxlength: 200, "aria-label": "Find an item", placeholder: "Find an item by its id or by any text in its attributes" });
  input.oninput = debounced(() => suggest(input.value.trim()));

  function pick(item) {
    suggest((input.value = ""));
    explore(item).then(() => explorer.focus({ preventScroll: true }));
  }
  async function pickFirst() {
    // A suggestion that started later would take the place of this one.
    input.oninput.cancel();
    await suggest(input.value.trim());
    matches.querySelector("button")?.click();
  }

  await explore(first);
  return [top, el("div.finder", {}, form(pickFirst, input), matches), explorer];
}

async function itemView(name, item, pick) {
  const { id } = item;
  const profile = await post(`indexes/${name}/profile`, { id, bins: BINS });
  if (!profile.count) return quiet("There is no other item to compare this one with.");

  const ask = (route, body) => post(`indexes/${name}/${route}`, { ...body, with_attributes: true });
  const column = (tone, title, about, hits, empty) =>
    el(`section.card.hits.${tone}`, {}, el("h2", {}, title, el("small", {}, about)), hits.length ? hits.map((hit) => itemButton(hit, pick)) : quiet(empty));
  const [furthest, nearest] = await Promise.all(["furthest", "nearest"].map((route) => ask(route, { id, k: HITS })));

  let band;
  const answers = el("div");
  const update = showing(answers, async () => {
    const [low, high] = band;
    const query = { id, k: HITS, min_distance: low, max_distance: high, order: order.value };
    const { hits, took_ms } = await ask("annulus", query);
    const columns = [
      column("close", "Too similar", `below ${low}`, nearest.hits.filter((hit) => hit.distance < low), "Nothing is nearer than the band."),
      column("right", "Just right", `${low} to ${high}, in ${brief(took_ms)} ms`, hits, "The band is empty, and that is certain."),
      column("far", "Furthest", `in ${brief(furthest.took_ms)} ms`, furthest.hits, ""),
    ];
    const python = `index(${JSON.stringify(name)}).annulus(${keywords(query)})`;
    return [el("div.columns", {}, columns), calls(`indexes/${name}/annulus`, query, python)];
  });
  const order = choice(["nearest", "diverse", "furthest", "any"], { onchange: update });
  const soon = debounced(update);
  const { ranks, quantiles } = profile;
  const start = profile.count >= 500 ? [ranks[10], ranks[250]] : [quantiles[0.1], quantiles[0.5]];
  const { plot, controls } = bandPicker(profile.histogram, start, (ends) => soon((band = ends)));

  const [title, rest] = labels(item);
  const caption = el("h2", {}, `Distances from ${title}`, el("small", {}, rest));
  return [el("section.card", {}, caption, plot, el("div.row", {}, field("Order", order), controls)), answers];
}
