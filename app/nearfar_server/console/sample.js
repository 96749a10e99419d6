// What the items of a collection look like. The API lists no attribute names, so they come from its first items.

import { post } from "./api.js";
import { itemsOf, valuesByAttribute } from "./item.js";

const SAMPLE = 200;
const SUGGESTED_VALUES = 30;

// `path` is that of the collection, such as indexes/films.
export async function sampleOf(path) {
  const items = itemsOf(await post(`${path}/items/list`, { limit: SAMPLE }));
  const values = valuesByAttribute(items);
  const names = [...values.keys()];
  const varying = names.filter((name) => values.get(name).size > 1);
  return {
    items,
    names,
    numericNames: names.filter((name) => [...values.get(name)].some((value) => typeof value === "number")),
    // The attribute that is most like a category: it varies, but has the fewest values.
    category: varying.sort((a, b) => values.get(a).size - values.get(b).size)[0] ?? names[0],
    async commonValues(by) {
      const counts = await post(`${path}/items/count`, { by, limit: SUGGESTED_VALUES }).catch(() => ({}));
      return (counts.groups ?? []).map((group) => group.value);
    },
  };
}
