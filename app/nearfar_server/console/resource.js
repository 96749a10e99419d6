// The page of one resource: its heading, its tabs, and the view of the chosen tab.

import { get } from "./api.js";
import { deleteButton } from "./delete.js";
import { el, fill, heading, size } from "./dom.js";
import { KINDS, pathTo } from "./kinds.js";

export async function resourceView(context) {
  const { address, mayWrite } = context;
  const { kind } = address;
  const { contents, facts, tabs } = KINDS[kind];
  const resource = await get(`${kind}/${encodeURIComponent(address.name)}`);
  const chosen = tabs.find((tab) => tab.path === address.tab) ?? tabs[0];
  const links = tabs.map((tab) => el("a", { "aria-current": tab === chosen ? "page" : null }));

  // The links carry the values in the address, so they change whenever those do.
  address.onsave = () => {
    tabs.forEach((tab, at) => {
      const badge = tab.badge?.(address);
      links[at].href = address.href(pathTo(kind, address.name, tab));
      fill(links[at], tab.label, badge > 0 && el("small", { title: "Picked items" }, badge));
    });
  };
  address.onsave();

  // Opened through an alias, the page uses the alias in its calls, so that they survive a switch.
  const isAlias = address.name !== resource.name;
  const chips = [isAlias && `alias of ${resource.name}`, contents(resource), ...facts(resource), size(resource.memory_bytes)];
  const remove = mayWrite && deleteButton(isAlias ? "aliases" : kind, address.name, () => (location.hash = "#/"));
  const views = tabs.length > 1 && el("nav.tabs", { "aria-label": "Views" }, links);
  return [heading(address.name, chips, remove), views, await chosen.view({ ...resource, name: address.name }, context)];
}
