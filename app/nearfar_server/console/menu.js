// The menu beside every page: the resources, and what the key may do.

import { get, hasKey, keyMayWrite } from "./api.js";
import { count, el, fill } from "./dom.js";
import { KINDS, kindOfTarget, pathTo } from "./kinds.js";

// Gives the resources that are `held`, by their kind, and whether the key `mayWrite`.
export async function refreshMenu(address) {
  const [mayWrite, ...lists] = await Promise.all([keyMayWrite(), ...Object.keys(KINDS).map(get)]);
  const held = Object.assign({}, ...lists);
  if (address.isCurrent) {
    fill(document.querySelector("aside nav"), Object.keys(KINDS).map((kind) => section(kind, held, address)));
    document.querySelector("#import").hidden = !mayWrite;
    document.querySelector("#change-key").hidden = !hasKey();
    document.querySelector("#change-key small").hidden = mayWrite;
  }
  return { held, mayWrite };
}

function section(kind, held, address) {
  const resources = [...held.aliases.filter((alias) => kindOfTarget(alias, held) === kind), ...held[kind]];
  const link = ({ name, target, count: items }) => {
    const properties = { href: `#${pathTo(kind, name)}`, "aria-current": name === address.name ? "page" : null };
    return el("a", properties, el("span", { title: name }, name), el("small", {}, target ? "alias" : count(items)));
  };
  return KINDS[kind].tabs && resources.length > 0 && [el("h2", {}, KINDS[kind].title), resources.map(link)];
}
