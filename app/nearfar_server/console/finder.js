// A search box for the items of an index. Enter presses the first button among the matches.

import { post } from "./api.js";
import { form, textInput } from "./controls.js";
import { el, quiet } from "./dom.js";
import { itemsOf } from "./item.js";
import { debounced, showing } from "./updates.js";

const MATCHES = 8;
const LONGEST_SEARCH = 200;
const PAUSE_MS = 60;

// The item with exactly this id comes first. A text that is too long to search for may still be an id.
async function find(index, text) {
  if (text.length > LONGEST_SEARCH) return itemsOf(await post(`indexes/${index}/items/get`, { ids: [text] }));
  return (await post(`indexes/${index}/items/find`, { text, limit: MATCHES })).items;
}

// `list(items)` shows the matches. A press on any button in it closes them.
export function finder(index, list) {
  const placeholder = "Find an item by its id or its attributes";
  const input = textInput({ type: "search", "aria-label": "Find an item", placeholder });
  const onclick = ({ target }) => target.closest("button") && close();
  const matches = el("div.matches", { "aria-live": "polite", onclick });
  const suggest = showing(matches, async () => {
    const text = input.value.trim();
    if (!text) return null;
    const items = await find(index, text);
    return items.length ? list(items) : quiet("No item has that in its id or attributes.");
  });
  input.oninput = debounced(suggest, PAUSE_MS);

  function close() {
    input.value = "";
    input.focus();
    suggest();
  }
  async function pickFirst() {
    // A search that started later would take the place of this one.
    input.oninput.cancel();
    const first = (await suggest()) && matches.querySelector("button");
    if (!first) return;
    if (first.getAttribute("aria-pressed") === "true") close();
    else first.click();
  }

  const onkeydown = ({ key }) => key === "Escape" && close();
  return el("div.finder", { onkeydown }, form(pickFirst, input), matches);
}
