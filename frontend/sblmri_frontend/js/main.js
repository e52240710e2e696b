// Starts the page, and shows what its address names.

import { addressOf, idsInAddress, scanAddress, scanInAddress } from "./address.js";
import { requestJson, sessionPath } from "./api.js";
import { Directory } from "./directory.js";
import { el } from "./dom.js";
import { watchHealth } from "./health.js";
import { action, clearProblem } from "./notices.js";
import { Scan } from "./scan/scan.js";
import { SessionView } from "./session/view.js";
import { attachSidebar } from "./sidebar.js";
import { askAccess, signIn, signOut } from "./signin.js";
import { sleep } from "./timing.js";
import { attachUpload } from "./upload/dialog.js";
import { welcomeView } from "./welcome.js";
import { options } from "./wording.js";

const main = document.querySelector("main");
const directory = new Directory();
let view = null;

/** The scan of each session that the address names, and those sessions. A scan's own address opens its middle slice. */
async function find(ids, scanId, signal) {
  const scanOf = async (id) => (await requestJson(sessionPath(id.replace(/-beat$/, "")), { signal })).scan;
  const scanIds = scanId ? [scanId] : await Promise.all(ids.map(scanOf));
  const scans = await Promise.all(scanIds.map((id) => new Scan(id).load(signal)));
  return [scans, scans.map((scan, track) => (scanId ? scan.middle : scan.find(ids[track])))];
}

async function showScan(ids, scanId, signal) {
  const gone = () => {
    if (signal.aborted) return;
    const link = el("a", { href: ids.length > 1 ? addressOf(ids[0]) : "#" }, "Show what is here");
    const text = "It was deleted, or the address belongs to another server.";
    main.replaceChildren(el("div", { class: "centred" }, el("h1", {}, "No such scan"), el("p", {}, text), link));
    shown.abort();
  };
  while (!signal.aborted) {
    let scans, sessions;
    try {
      [scans, sessions] = await find(ids, scanId, signal);
    } catch (error) {
      if ([404, 422].includes(error.status)) return gone();
      await sleep(1000);
      continue;
    }
    if (!sessions.every(Boolean)) return gone();
    directory.refreshQuietly({ watched: scans.map(({ id }) => id) });
    view = new SessionView(scans, sessions, { directory, onGone: gone, before: view }, signal);
    return main.replaceChildren(view.root);
  }
}

let shown = new AbortController();

/** With no address, the newest scan opens by itself, as soon as there is one. */
function showAddress(access, signedIn) {
  shown.abort();
  shown = new AbortController();
  const signal = AbortSignal.any([signedIn, shown.signal]);
  const [ids, scanId] = [idsInAddress(), scanInAddress()];
  if (ids.length || scanId) return showScan(ids, scanId, signal);
  [directory.watched, view] = [[], null];
  const settle = () => {
    if (directory.total === null) return;
    if (directory.newest && location.hash !== "#/start") location.replace(scanAddress(directory.scans[0]?.id ?? directory.newest));
    else if (!main.querySelector(".welcome")) main.replaceChildren(welcomeView({ tokenRequired: access.required }));
  };
  directory.addEventListener("change", settle, { signal });
  settle();
}

async function run() {
  const leave = document.getElementById("sign-out");
  for (;;) {
    const access = await askAccess();
    document.body.classList.toggle("signed-out", access.required && !access.signed_in);
    if (access.required && !access.signed_in) await signIn(main);
    if (!(await requestJson("v1/internal/options").then((offered) => Object.assign(options, offered), () => sleep(1000)))) continue;
    document.body.classList.remove("signed-out");
    leave.hidden = !access.required;

    const signedIn = new AbortController();
    addEventListener("hashchange", () => showAddress(access, signedIn.signal), { signal: signedIn.signal });
    directory.keepFresh(signedIn.signal);
    watchHealth(signedIn.signal);
    showAddress(access, signedIn.signal);
    leave.onclick = action(async () => {
      signedIn.abort();
      // Loading afresh leaves nothing of the scans in the page.
      await signOut().finally(() => location.reload());
    });
    await new Promise((resolve) => addEventListener("sign-in-needed", resolve, { once: true }));
    signedIn.abort();
    for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  }
}

for (const button of document.querySelectorAll("[data-closes]")) button.onclick = () => button.closest("dialog").close();
document.getElementById("show-help").onclick = () => document.getElementById("help").showModal();
document.querySelector(".skip").onclick = (event) => {
  // The address names what is shown, so the link must not change it.
  event.preventDefault();
  (main.querySelector("[data-part=tools] button") ?? main.querySelector("button, input:not([hidden]), a"))?.focus();
};
addEventListener("hashchange", clearProblem);
attachSidebar(directory);
attachUpload();
run();
