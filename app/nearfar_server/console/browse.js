// The items of an index or a set collection: filter them, page through them, and count them by value.

import { post } from "./api.js";
import { conditionEditor } from "./conditions.js";
import { button, choice, field, pager } from "./controls.js";
import { card, count, counted, el, quiet, shortened, title, warning } from "./dom.js";
import { itemRow, itemsOf, valuesByAttribute } from "./item.js";
import { toText } from "./json.js";
import { itemPicks } from "./picks.js";
import { sampleOf } from "./sample.js";
import { debounced, showing } from "./updates.js";
import { requires, toggled } from "./where.js";

const PAGE = 12;
const GROUPS = 20;
const TOKENS_SHOWN = 40;
const PAUSE_MS = 120;

export async function browseView({ name }, { address }) {
  const [path, isIndex] = [`${address.kind}/${name}`, address.kind === "indexes"];
  const sample = await sampleOf(path);
  if (!sample.items.length) return quiet("There are no items yet.");

  const picks = isIndex && itemPicks(name, address);
  const results = el("div.browse");
  const update = showing(results, async () => {
    // A cursor only leads forward, so the address has the cursors of all pages up to this one.
    const [where, cursors] = [address.get("filter") ?? {}, address.list("cursors")];
    const by = address.get("by") ?? sample.category;
    const listing = { where, limit: PAGE, cursor: cursors.at(-1), with_sets: isIndex ? undefined : true };
    const [page, counts] = await Promise.all([
      post(`${path}/items/list`, listing),
      post(`${path}/items/count`, { where, by, limit: GROUPS }),
    ]);
    return [itemsCard(page, counts, cursors), by !== undefined && countsCard(page, counts, where, by)];
  });
  const soon = debounced(update, PAUSE_MS);
  const editor = conditionEditor(address.get("filter") ?? {}, sample, (filter, control) => {
    address.save({ filter, cursors: [] }, control);
    soon();
  });

  function change(values) {
    address.save(values);
    update();
  }

  function itemsCard(page, counts, cursors) {
    const row = (item) => itemRow(item, isIndex ? { beside: picks.buttons(item) } : { extra: [contentOf(item)] });
    const pages = pager({
      skipped: cursors.length * PAGE,
      shown: page.ids.length,
      total: counts.count,
      previous: cursors.length > 0 && (() => change({ cursors: cursors.slice(0, -1) })),
      next: page.next_cursor && (() => change({ cursors: [...cursors, page.next_cursor] })),
    });
    return card(
      el("div.spread", {}, title(counted(counts.count, "item")), pages),
      (counts.warnings ?? []).map(warning),
      el("ul.items", { "aria-label": "Items" }, itemsOf(page).map(row)),
      !counts.count && quiet("No item meets the conditions."),
    );
  }

  function countsCard(page, { groups }, where, by) {
    const names = new Set([...sample.names, ...valuesByAttribute(itemsOf(page)).keys(), by]);
    const select = choice([...names], { onchange: () => change({ by: select.value }) });
    select.value = by;
    const filterBy = (value) => {
      const filter = toggled(where, by, value);
      editor.show(filter);
      change({ filter, cursors: [] });
    };
    const bars = groups.map((group) => bar(group, groups[0].count, requires(where, by, group.value), filterBy));
    const note = groups.length === GROUPS && quiet(`These are the ${GROUPS} most frequent values.`);
    return el("section.card.counts", {}, field("Count by", select), bars, note);
  }

  await update();
  return [card(title("Conditions"), editor.node), results];
}

function contentOf({ set, text }) {
  if (text !== null) return ["text", text.replace(/\s+/g, " ").trim()];
  return [counted(set.length, "token"), set.length > TOKENS_SHOWN ? [...set.slice(0, TOKENS_SHOWN), "…"] : set];
}

function bar({ value, count: items }, most, isChosen, choose) {
  const text = shortened(toText(value));
  const properties = { "aria-label": `${text}: ${counted(items, "item")}`, "aria-pressed": isChosen, title: text };
  const node = button([el("span", {}, text), el("small", {}, count(items))], () => choose(value), properties);
  node.style.setProperty("--share", `${(100 * items) / most}%`);
  return node;
}
