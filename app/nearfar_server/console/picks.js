// The items that are liked, disliked and avoided. Their ids are kept in the address.

import { post } from "./api.js";
import { button, removeButton } from "./controls.js";
import { el } from "./dom.js";
import { itemsOf, titleOf } from "./item.js";

const ROLES = {
  like: { verb: "Like", label: "Liked", opposite: "unlike" },
  unlike: { verb: "Dislike", label: "Disliked", opposite: "like" },
  avoid: { verb: "Avoid", label: "Avoided" },
};

const isId = (value) => ["string", "number", "bigint"].includes(typeof value) && value !== "";

export const pickedIds = (address, role) => address.list(role).filter(isId);
export const pickCount = (address) => Object.keys(ROLES).flatMap((role) => pickedIds(address, role)).length;

// An id keeps its type, but ids are compared as text, since 7 and "7" are one item to the server.
export function itemPicks(index, address, onchange = () => {}) {
  const titles = new Map();
  const titleOfId = (id) => titles.get(String(id)) ?? String(id);
  const without = (role, id) => pickedIds(address, role).filter((one) => String(one) !== String(id));
  const has = (role, id) => pickedIds(address, role).some((one) => String(one) === String(id));

  function toggle(role, id) {
    const { opposite } = ROLES[role];
    const changes = { [role]: has(role, id) ? without(role, id) : [...pickedIds(address, role), id] };
    if (opposite) changes[opposite] = without(opposite, id);
    address.save(changes);
    for (const one of document.querySelectorAll(".picking button")) {
      one.setAttribute("aria-pressed", has(one.dataset.role, one.dataset.id));
    }
    onchange();
  }

  function buttons(item) {
    const { id } = item;
    titles.set(String(id), titleOf(item));
    const one = ([role, { verb }]) => {
      const state = { "aria-pressed": has(role, id), "data-role": role, "data-id": id };
      return button(verb, () => toggle(role, id), { class: role, "aria-label": `${verb} ${titleOf(item)}`, ...state });
    };
    return el("div.picking", {}, Object.entries(ROLES).map(one));
  }

  // An address has only ids. An item that cannot be fetched is shown by its id.
  async function loadTitles() {
    const ids = Object.keys(ROLES).flatMap((role) => pickedIds(address, role)).filter((id) => !titles.has(String(id)));
    if (!ids.length) return;
    const items = await post(`indexes/${index}/items/get`, { ids }).then(itemsOf, () => []);
    for (const item of items) titles.set(String(item.id), titleOf(item));
  }

  function lists() {
    return Object.entries(ROLES).map(([role, { label }]) => {
      const tag = (id) => {
        const remove = removeButton(`Remove ${titleOfId(id)} from ${label}`, () => toggle(role, id));
        return el(`span.tag.${role}`, { title: id }, el("span", {}, titleOfId(id)), remove);
      };
      const tags = pickedIds(address, role).map(tag);
      const content = el("div", {}, tags.length ? tags : el("span.quiet", {}, "None"));
      return el("div.picked", { role: "group", "aria-label": label }, el("small", {}, label), content);
    });
  }

  return { buttons, lists, loadTitles, titleOfId };
}
