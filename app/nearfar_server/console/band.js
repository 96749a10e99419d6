// A histogram of distances with a band across it, which the pointer or the keys can move.

import { field, numberInput } from "./controls.js";
import { brief, count, el } from "./dom.js";

const STEPS = 200;
const KEYS = {
  ArrowLeft: -1, ArrowDown: -1, PageDown: -10, Home: -STEPS,
  ArrowRight: 1, ArrowUp: 1, PageUp: 10, End: STEPS,
};
const NAMES = ["Least distance", "Greatest distance"];

// It starts with the `chosen` band or, if there is none, with the `suggested` one, rounded.
export function bandPicker({ edges, counts }, { chosen, suggested }, onchange) {
  const [least, span] = [edges[0], edges.at(-1) - edges[0] || 1];
  const digits = Math.min(Math.max(Math.ceil(-Math.log10(span / STEPS)), 0), 20);
  const rounded = (value) => Number(value.toFixed(digits));
  const share = (value) => Math.min(Math.max((value - least) / span, 0), 1);
  let band = chosen ?? suggested.map(rounded);

  // Near neighbours are few beside the bulk, and only a logarithmic scale shows both.
  const tallest = Math.log1p(Math.max(...counts));
  const bars = counts.map((number, at) => {
    const height = (100 * Math.log1p(number)) / tallest;
    return el("rect", { x: at + 0.08, y: 100 - height, width: 0.84, height });
  });
  const handles = NAMES.map((name, end) => {
    const onkeydown = (event) => {
      if (!(event.key in KEYS)) return;
      event.preventDefault();
      moveEnd(end, rounded(least + span * share(band[end] + (KEYS[event.key] * span) / STEPS)));
    };
    const range = { "aria-valuemin": least, "aria-valuemax": least + span };
    return el("div.handle", { role: "slider", tabindex: 0, "aria-label": `${name} handle`, onkeydown, ...range });
  });
  const inputs = NAMES.map((_, end) => {
    const onchange = ({ target }) => moveEnd(end, target.value === "" ? band[end] : target.valueAsNumber);
    return numberInput({ onchange });
  });
  const [shade, inside] = [el("div.shade"), el("span.quiet")];
  const picture = { viewBox: `0 0 ${counts.length} 100`, preserveAspectRatio: "none", "aria-hidden": true };
  const plot = el("div.plot", { onpointerdown: drag }, el("svg", picture, bars), shade, handles);

  function moveEnd(end, value) {
    move(end ? [Math.min(band[0], value), value] : [value, Math.max(band[1], value)]);
  }

  function move(ends) {
    band = ends;
    draw();
    onchange(band);
  }

  function draw() {
    handles.forEach((handle, end) => {
      handle.style.left = `${100 * share(band[end])}%`;
      handle.setAttribute("aria-valuenow", (inputs[end].value = band[end]));
    });
    shade.style.inset = `0 ${100 - 100 * share(band[1])}% 0 ${100 * share(band[0])}%`;
    let held = 0;
    bars.forEach((bar, at) => {
      const [from, to] = [edges[at], edges[at + 1]];
      held += (counts[at] * Math.max(Math.min(to, band[1]) - Math.max(from, band[0]), 0)) / (to - from || 1);
      const middle = (from + to) / 2;
      bar.setAttribute("class", middle < band[0] ? "close" : middle <= band[1] ? "right" : "far");
    });
    inside.textContent = `About ${count(Math.round(held))} items lie in the band.`;
  }

  // A handle moves one end, the band moves both, and a drag elsewhere draws a new band.
  function drag(press) {
    const box = plot.getBoundingClientRect();
    const valueAt = ({ clientX }) => least + span * Math.min(Math.max((clientX - box.left) / box.width, 0), 1);
    const [before, from, end] = [band, valueAt(press), handles.indexOf(press.target)];
    plot.setPointerCapture(press.pointerId);
    plot.onlostpointercapture = () => (plot.onpointermove = null);
    plot.onpointermove = (event) => {
      const to = valueAt(event);
      if (end >= 0) moveEnd(end, rounded(to));
      else if (press.target === shade) move(before.map((value) => rounded(value + to - from)));
      else move([Math.min(from, to), Math.max(from, to)].map(rounded));
    };
  }

  draw();
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((part) => el("small", {}, brief(least + part * span)));
  return {
    band: () => band,
    plot: [plot, el("div.axis", {}, ticks)],
    controls: [NAMES.map((name, end) => field(name, inputs[end])), inside],
  };
}
