// The pairs that a join of sets has found.

import { get, post, send } from "./api.js";
import { button, pager } from "./controls.js";
import { counted, el, fill, problem, quiet, shortened, table, title } from "./dom.js";
import { itemsOf } from "./item.js";
import { showing } from "./updates.js";

const PAGE = 12;
const TOKENS_SHOWN = 40;

export async function pairsView({ id, resource, settings, result }, address) {
  const [left, right = left] = resource.split(" × ");
  const rows = el("div");
  const show = showing(rows, async () => {
    const skipped = Number(address.get("skip") ?? 0);
    const { pairs } = await get(`joins/${id}/pairs?limit=${PAGE}&cursor=${skipped}`);
    if (!result.pairs) return quiet("No pair is that similar. Try a lower threshold.");
    const [lefts, rights] = await Promise.all([previews(left, pairs, "left"), previews(right, pairs, "right")]);
    const cells = pairs.map((pair, row) => [lefts[row], rights[row], pair.similarity.toFixed(3)]);
    const pages = pager({
      skipped,
      shown: pairs.length,
      total: result.pairs,
      previous: skipped > 0 && (() => turnTo(Math.max(skipped - PAGE, 0))),
      next: skipped + PAGE < result.pairs && (() => turnTo(skipped + PAGE)),
    });
    const save = button("Save as CSV", () => download(id).catch((error) => fill(rows, problem(error.message))));
    return [table(["Left", "Right", "Similarity"], cells), el("div.spread", {}, save, pages)];
  });

  function turnTo(skip) {
    address.save({ job: id, skip: skip || null });
    show();
  }

  await show();
  const quality = result.exact ? "exact" : `recall about ${result.estimated_recall.toFixed(2)}`;
  const asked = `${settings.measure} ≥ ${settings.threshold}`;
  const note = [resource, asked, quality, result.method, `${result.seconds.toFixed(2)} s`].join(" · ");
  return el("section.card.pairs", {}, title(counted(result.pairs, "pair"), note), rows);
}

async function download(job) {
  const file = await (await send("GET", `joins/${job}/pairs?format=csv`)).blob();
  const href = URL.createObjectURL(file);
  el("a", { href, download: "pairs.csv" }).click();
  URL.revokeObjectURL(href);
}

// Each id with the start of what it holds now; the item or its collection may be gone.
async function previews(name, pairs, side) {
  const ids = pairs.map((pair) => pair[side]);
  const items = await post(`sets/${name}/items/get`, { ids }).then(itemsOf, () => []);
  const texts = new Map(items.map(({ id, set, text }) => [String(id), text ?? set.slice(0, TOKENS_SHOWN).join(" ")]));
  const words = (id) => el("span", {}, el("strong", {}, id), el("small", {}, shortened(texts.get(id) ?? "")));
  return ids.map((id) => el("div.item", {}, words(String(id))));
}
