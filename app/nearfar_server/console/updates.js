// Replacing a part of the page as replies come in.

import { fill, problem } from "./dom.js";

const CONTROLS = "a, button, input, select, textarea";

// Makes a function that shows in `node` what `work` gives, or its error. Only the last call counts, so
// a slow reply never replaces a newer one. The function tells whether its content was shown.
export function showing(node, work) {
  let latest = 0;
  return async (...inputs) => {
    const turn = ++latest;
    node.setAttribute("aria-busy", true);
    const content = await work(...inputs).catch((error) => problem(error.message));
    if (turn !== latest) return false;
    node.removeAttribute("aria-busy");
    refill(node, content);
    return true;
  };
}

// Like `fill`, but the keyboard keeps its place: on the control of the same name, or else in the same position.
export function refill(node, ...children) {
  const focused = document.activeElement;
  const position = [...node.querySelectorAll(CONTROLS)].indexOf(focused);
  fill(node, children);
  if (position < 0) return;
  const nameOf = (control) => control.getAttribute("aria-label") ?? control.textContent;
  const controls = [...node.querySelectorAll(CONTROLS)];
  const next = controls.find((one) => nameOf(one) === nameOf(focused)) ?? controls[position] ?? controls.at(-1);
  if (!next) node.tabIndex = -1;
  (next ?? node).focus({ preventScroll: true });
}

// Makes a function that runs `work` once the calls to it pause.
export function debounced(work, milliseconds) {
  let timer;
  const cancel = () => clearTimeout(timer);
  const soon = (...inputs) => {
    cancel();
    timer = setTimeout(work, milliseconds, ...inputs);
  };
  return Object.assign(soon, { cancel });
}
