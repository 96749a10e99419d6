// The kinds of resources: what is said about each, and the tabs of its page. The first tab opens from the menu.
// An address that names no tab opens the one whose `path` is empty.

import { browseView } from "./browse.js";
import { distancesView } from "./distances.js";
import { count, counted } from "./dom.js";
import { filterView } from "./filter.js";
import { joinsView } from "./joins.js";
import { pickCount } from "./picks.js";
import { recommendView } from "./recommend.js";

const ITEMS = { path: "items", label: "Items", view: browseView };

export const KINDS = {
  indexes: {
    title: "Indexes",
    noun: "index",
    contents: (one) => counted(one.count, "item"),
    facts: (one) => [`${one.dim}-d`, one.metric, one.embedder && `embedded by ${one.embedder}`],
    tabs: [
      { path: "recommend", label: "Recommend", view: recommendView, badge: pickCount },
      ITEMS,
      { path: "", label: "Distances", view: distancesView },
    ],
  },
  sets: {
    title: "Sets",
    noun: "set collection",
    contents: (one) => counted(one.count, "set"),
    facts: (one) => [one.tokenizer ? `texts, by ${one.tokenizer.kind}` : "tokens"],
    tabs: [ITEMS, { path: "", label: "Similar pairs", view: joinsView }],
  },
  filters: {
    title: "Filters",
    noun: "filter",
    contents: (one) => counted(one.count, "code"),
    facts: (one) => [`${one.bits} bits`, `radius ${one.radius}`, one.scheme],
    tabs: [{ path: "", label: "Check", view: filterView }],
  },
  embedders: { noun: "embedder", facts: (one) => [`${count(one.input_dim)} → ${one.output_dim} values`] },
  aliases: { noun: "alias", facts: (one) => [`stands for ${one.target}`] },
};

// The kind of the resource that an alias stands for.
export const kindOfTarget = (alias, held) => Object.keys(KINDS).find((kind) => held[kind].some((one) => one.name === alias.target));

export const pathTo = (kind, name, tab = KINDS[kind].tabs[0]) => `/${kind}/${name}${tab.path && "/"}${tab.path}`;
