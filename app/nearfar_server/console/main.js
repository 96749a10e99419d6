// Shows the page that the address asks for. Every view is built from the address and the server alone.

import { Address } from "./address.js";
import { forgetKey } from "./api.js";
import { heading } from "./dom.js";
import { importView } from "./import.js";
import { jobList } from "./jobs.js";
import { KINDS } from "./kinds.js";
import { refreshMenu } from "./menu.js";
import { overview } from "./overview.js";
import { resourceView } from "./resource.js";
import { showing } from "./updates.js";

const main = document.querySelector("main");

const show = showing(main, async () => {
  const address = new Address();
  document.title = address.name ? `${address.name} · nearfar` : "nearfar";
  const context = { address, reload: show, ...(await refreshMenu(address)) };
  if (address.kind === "jobs") return [heading("Jobs"), jobList(context.mayWrite)];
  if (address.kind === "import") return importView(context);
  return KINDS[address.kind]?.tabs && address.name ? resourceView(context) : overview(context);
});

// The next request is refused for want of a key, and that opens the dialog.
document.querySelector("#change-key").onclick = () => {
  forgetKey();
  show();
};
addEventListener("hashchange", async ({ oldURL, newURL }) => {
  if (!(await show())) return;
  main.focus({ preventScroll: true });
  const [before, after] = [oldURL, newURL].map((url) => new URL(url).hash.split("?")[0]);
  if (before !== after) scrollTo(0, 0);
});
show();
