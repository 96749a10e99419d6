// The import page: choose a file, preview it until it is read correctly, and then import it.

import { apiSchema } from "./api.js";
import { button, choice, field, saved, textInput, withSuggestions } from "./controls.js";
import { card, count, el, heading, problem, quiet, title } from "./dom.js";
import { importOptions } from "./import-options.js";
import { newResourceSettings, previewCard } from "./import-preview.js";
import { importFile, sendFile } from "./import-upload.js";
import { KINDS, pathTo } from "./kinds.js";
import { refreshMenu } from "./menu.js";
import { showing } from "./updates.js";

const CONTENTS = { indexes: "Vectors", sets: "Sets or texts", filters: "Codes for a filter" };
const NAME = /^[A-Za-z0-9][\w.-]{0,127}$/;
const NAME_RULE =
  "A name has up to 128 letters, digits, dots, underscores and hyphens, and starts with a letter or a digit.";

const nameFor = (file) => file.name.split(".")[0].replace(/[^\w-]+/g, "-").replace(/^[_-]+|-+$/g, "").slice(0, 120);

export async function importView({ address, held, mayWrite }) {
  if (!mayWrite) return [heading("Import a file"), quiet("The read-only key cannot import.")];

  // Emptied first, the input also reports a file that is chosen again after it was edited.
  const file = el("input", { type: "file", onclick: () => (file.value = ""), onchange: fileChosen, oncancel: refresh });
  const name = saved(address, "name", textInput({ onchange: nameTyped }));
  const kind = saved(address, "kind", choice(Object.entries(CONTENTS)), refresh);
  const options = importOptions(await apiSchema(), address, refresh);
  const outcome = el("div", { "aria-live": "polite" });
  // Runs a step, which is a preview or the import, and shows its outcome unless a later step has begun.
  const show = showing(outcome, async (step) => step());
  let [uploading, hadFile] = [new AbortController(), false];

  // The resource that has the name, also through an alias.
  function existing() {
    const wanted = held.aliases.find((alias) => alias.name === name.value)?.target ?? name.value;
    const all = Object.keys(CONTENTS).flatMap((one) => held[one].map((resource) => ({ ...resource, kind: one })));
    return all.find((resource) => resource.name === wanted);
  }

  // Only a name that the user has typed can lead to an existing resource.
  function suggestName(stem) {
    const taken = new Set(Object.values(held).flat().map((resource) => resource.name));
    name.value = stem;
    for (let number = 2; taken.has(name.value); number++) name.value = `${stem}-${number}`;
    address.save({ name: name.value, suggested: name.value });
  }

  function fileChosen() {
    if (!file.files.length) return refresh();
    if (["", address.get("suggested")].includes(name.value)) suggestName(nameFor(file.files[0]));
    // Kept from the last file, this option would make the rows of this one overwrite them.
    if (hadFile) options.clear("first_id");
    hadFile = true;
    refresh();
  }

  function nameTyped() {
    address.save({ suggested: null });
    refresh();
  }

  function refresh() {
    const target = existing();
    kind.value = target?.kind ?? (kind.value || "indexes");
    kind.disabled = Boolean(target);
    options.showFor(kind.value);
    uploading.abort();
    uploading = new AbortController();
    show(() => preview({ file: file.files[0], kind: kind.value, name: name.value, options: options.values() }, target));
  }

  // The import gets the same `plan` as the preview, whatever the inputs say by then.
  async function preview(plan, target) {
    if (!plan.file) return quiet("Choose a file to see how it would be read. Nothing is stored until you import it.");
    if (!NAME.test(plan.name)) return problem(NAME_RULE);
    try {
      const reply = await sendFile(plan, outcome, uploading, { preview: true });
      const settings = target ? null : newResourceSettings(plan.kind, reply, address);
      const start = () => show(() => run(plan, settings?.read()));
      return previewCard(plan, reply, { target, settings, advice: options.advice, start });
    } catch (error) {
      return failure(error);
    }
  }

  async function run(plan, config) {
    inputs.disabled = true;
    try {
      return success(plan, await importFile(plan, config, outcome));
    } catch (error) {
      return failure(error);
    } finally {
      inputs.disabled = false;
      ({ held } = await refreshMenu(address));
    }
  }

  const failure = ({ message }) =>
    card(problem(message), el("div.row", {}, options.advice(message), button("Preview again", refresh)));

  const heldNames = () => Object.keys(CONTENTS).flatMap((one) => held[one].map((resource) => resource.name));
  const fields = [field("File", file), field("It holds", kind), field("Import into", withSuggestions(name, heldNames))];
  const inputs = el("fieldset.card", {}, el("div.fields.source", {}, fields), options.node);
  refresh();
  return [heading("Import a file"), inputs, outcome];
}

function success({ file, kind, name }, { rows, replaced, read_as, count: total, seconds }) {
  const link = (tab) => el("a.button", { href: `#${pathTo(kind, name, tab)}` }, tab.label);
  const verb = read_as.replace === false ? "added to" : "replaced";
  const summary = [
    `Read ${KINDS[kind].contents({ count: rows })} in ${seconds.toFixed(2)} s.`,
    replaced > 0 && ` Of those, ${count(replaced)} ${verb} one with the same id.`,
    ` ${name} now holds ${KINDS[kind].contents({ count: total })}.`,
  ];
  const links = el("div.row", {}, KINDS[kind].tabs.map(link));
  return el("section.card.hits.right", {}, title(`Imported ${file.name}`), el("p", {}, summary), links);
}
