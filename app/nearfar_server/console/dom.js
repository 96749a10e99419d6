// Building the page. Strings only ever become text nodes, so data cannot turn into markup.

export function el(selector, properties = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const isSvg = ["svg", "rect"].includes(tag);
  const node = document.createElementNS(`http://www.w3.org/${isSvg ? "2000/svg" : "1999/xhtml"}`, tag);
  node.classList.add(...classes);
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null) node.setAttribute(name, value);
  }
  return fill(node, children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const brief = (number) => String(Number(number.toPrecision(3)));
export const shortened = (text, most = 200) => (text.length > most ? `${text.slice(0, most)}…` : text);

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 4);
  return `${brief(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export const quiet = (text) => el("p.quiet", {}, text);
export const problem = (text) => el("p.problem", { role: "alert" }, text);
export const warning = (text) => el("p.warning", { role: "status" }, text);
export const card = (...children) => el("section.card", {}, children);
export const title = (text, note) => el("h2", {}, text, note && [" ", el("small", {}, note)]);

export function heading(text, facts = [], action = null) {
  const chips = facts.filter(Boolean).map((fact) => el("span.chip", {}, fact));
  return el("header", {}, el("h1", {}, text), chips, action);
}

export function table(names, rows) {
  const line = (tag, cells) => el("tr", {}, cells.map((cell) => el(tag, {}, cell)));
  return el("table", {}, el("thead", {}, line("th", names)), el("tbody", {}, rows.map((row) => line("td", row))));
}
