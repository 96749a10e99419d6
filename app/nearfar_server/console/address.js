// The state of a view, which is kept in the address: #/KIND/NAME/TAB?NAME=VALUE&…
// The tabs of a resource share their values, so that an item picked in one is known in the others.

import { fromText, isObject, toText } from "./json.js";

let current = null;

export const isEmpty = (value) =>
  value == null || value === "" || (typeof value === "object" && Object.keys(value).length === 0);

export class Address {
  #path;
  #values;
  #lastControl = null;
  onsave = () => {};

  // Reads the browser's address. Every earlier Address stops being current.
  constructor() {
    const [, path, query] = location.hash.match(/^#?([^?]*)\??(.*)$/);
    [, this.kind, this.name, this.tab = ""] = path.split("/");
    this.#path = path;
    this.#values = new Map([...new URLSearchParams(query)].map(([name, text]) => [name, fromText(text)]));
    current = this;
  }

  get isCurrent() {
    return this === current;
  }

  get(name) {
    return this.#values.get(name);
  }

  // People edit addresses, so these two give the expected type whatever is there.
  list(name) {
    return [this.get(name) ?? []].flat();
  }

  object(name) {
    return isObject(this.get(name)) ? this.get(name) : {};
  }

  // A link to `path` with the present values.
  href(path = this.#path) {
    const query = new URLSearchParams([...this.#values].map(([name, value]) => [name, toText(value)])).toString();
    return `#${path}${query && "?"}${query}`;
  }

  // Adds a step to the browser's history. Changes in a row from one `control`, such as keystrokes, share a step.
  save(changes, control = null) {
    if (!this.isCurrent) return;
    const before = this.href();
    for (const [name, value] of Object.entries(changes)) {
      if (isEmpty(value)) this.#values.delete(name);
      else this.#values.set(name, value);
    }
    if (this.href() === before) return;
    if (control && control === this.#lastControl) history.replaceState(null, "", this.href());
    else history.pushState(null, "", this.href());
    this.#lastControl = control;
    this.onsave();
  }
}
