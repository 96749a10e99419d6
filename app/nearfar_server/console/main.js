// The list of resources, and which view the address asks for.

import { get } from "./api.js";
import { count, el, fill, heading, quiet, showing, size, table } from "./dom.js";
import { filterView } from "./filter.js";
import { indexView } from "./index.js";
import { jobList } from "./jobs.js";
import { setsView } from "./sets.js";

const KINDS = {
  indexes: { title: "Indexes", view: indexView, about: (one) => `${one.dim}-d, ${one.metric}` },
  sets: { title: "Sets", view: setsView, about: (one) => (one.tokenizer ? `texts, by ${one.tokenizer.kind}` : "tokens") },
  filters: { title: "Filters", view: filterView, about: (one) => `${one.bits} bits, radius ${one.radius}` },
  embedders: { title: "Embedders", about: (one) => `${count(one.input_dim)} → ${one.output_dim} values` },
  aliases: { title: "Aliases", about: (one) => `stands for ${one.target}` },
};

const [nav, main] = [document.querySelector("nav"), document.querySelector("main")];
const address = (kind, { name }) => `#/${kind}/${name}`;

async function page() {
  const [, kind, name] = location.hash.split("/");
  const lists = await Promise.all(Object.keys(KINDS).map(get));
  const held = Object.assign({}, ...lists);
  fill(nav, Object.keys(KINDS).map((one) => menu(one, held[one])));
  document.title = name ? `${name} · nearfar` : "nearfar";
  if (kind === "jobs") return [heading("Jobs"), jobList()];
  if (!KINDS[kind]?.view) return overview(held);
  return KINDS[kind].view(await get(`${kind}/${encodeURIComponent(name)}`), held);
}

function menu(kind, resources) {
  const link = (one) => {
    const href = address(kind, one);
    const properties = { href, "aria-current": href === location.hash ? "page" : null };
    return el("a", properties, el("span", {}, one.name), el("small", {}, count(one.count)));
  };
  return KINDS[kind].view && resources.length > 0 && [el("h2", {}, KINDS[kind].title), resources.map(link)];
}

function overview(held) {
  const rows = Object.entries(KINDS).flatMap(([kind, { title, view, about }]) =>
    held[kind].map((one) => [
      view ? el("a", { href: address(kind, one) }, one.name) : one.name,
      title,
      about(one),
      view ? count(one.count) : "",
      size(one.memory_bytes),
    ]),
  );
  const list = rows.length
    ? table(["Name", "Kind", "About", "Items", "Memory"], rows)
    : [quiet("Nothing is here yet. Load a file of vectors:"), el("pre", {}, "nearfar import movies vectors.csv")];
  return [heading("Overview"), el("section.card", {}, list), el("h2", {}, "Recent jobs"), jobList(5)];
}

const show = showing(main, page);
addEventListener("hashchange", () => show().then(() => main.focus()));
show();
