// The first page: all resources, and the latest jobs.

import { deleteButton } from "./delete.js";
import { el, heading, quiet, size, table, title } from "./dom.js";
import { jobList } from "./jobs.js";
import { KINDS, pathTo } from "./kinds.js";

const RECENT_JOBS = 5;

export function overview({ held, mayWrite, reload }) {
  const rows = Object.entries(KINDS).flatMap(([kind, { noun, contents, facts, tabs }]) =>
    held[kind].map((one) => [
      tabs ? el("a", { href: `#${pathTo(kind, one.name)}` }, one.name) : one.name,
      noun,
      facts(one).filter(Boolean).join(", "),
      contents?.(one),
      kind !== "aliases" && size(one.memory_bytes),
      mayWrite && deleteButton(kind, one.name, reload),
    ]),
  );
  const start = mayWrite && [" ", el("a", { href: "#/import" }, "Import a file"), " of vectors or sets to start."];
  const names = ["Name", "Kind", "About", "Holds", "Memory", ""];
  const list = rows.length ? table(names, rows) : quiet(["Nothing is here yet.", start]);
  return [heading("Overview"), el("section.card.listing", {}, list), title("Recent jobs"), jobList(mayWrite, RECENT_JOBS)];
}
