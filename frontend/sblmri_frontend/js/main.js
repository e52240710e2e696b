// Starts the page, and shows what its address names.

import { addressOf, idsInAddress } from "./address.js";
import { requestJson, sessionPath } from "./api.js";
import { Directory } from "./directory.js";
import { el } from "./dom.js";
import { action } from "./notices.js";
import { SessionView } from "./session/view.js";
import { attachSidebar } from "./sidebar.js";
import { askAccess, signIn, signOut } from "./signin.js";
import { sleep } from "./timing.js";
import { attachUpload } from "./upload/dialog.js";
import { welcomeView } from "./welcome.js";

const main = document.querySelector("main");
const directory = new Directory();

async function showSessions(ids, signal) {
  const gone = () => {
    if (signal.aborted) return;
    const link = el("a", { href: ids.length > 1 ? addressOf(ids[0]) : "#" }, "Show what is here");
    const text = "It was deleted, or the address belongs to another server.";
    main.replaceChildren(el("div", { class: "centred" }, el("h1", {}, "No such session"), el("p", {}, text), link));
    shown.abort();
  };
  while (!signal.aborted) {
    let sessions;
    try {
      sessions = await Promise.all(ids.map((id) => requestJson(sessionPath(id), { signal })));
    } catch (error) {
      if ([404, 422].includes(error.status)) return gone();
      await sleep(1000);
      continue;
    }
    return main.replaceChildren(new SessionView(sessions, directory, gone, signal).root);
  }
}

let shown = new AbortController();

/** With no address, the newest session opens by itself, as soon as there is one. */
function showAddress(access, signedIn) {
  shown.abort();
  shown = new AbortController();
  const signal = AbortSignal.any([signedIn, shown.signal]);
  const ids = idsInAddress();
  if (ids.length) return showSessions(ids, signal);
  const settle = () => {
    if (directory.total === null) return;
    if (directory.sessions.length && location.hash !== "#/start") location.replace(addressOf(directory.sessions[0].id));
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
    document.body.classList.remove("signed-out");
    leave.hidden = !access.required;

    const signedIn = new AbortController();
    addEventListener("hashchange", () => showAddress(access, signedIn.signal), { signal: signedIn.signal });
    directory.keepFresh(signedIn.signal);
    showAddress(access, signedIn.signal);
    leave.onclick = action(async () => {
      signedIn.abort();
      // Loading afresh leaves nothing of the sessions in the page.
      await signOut().finally(() => location.reload());
    });
    await new Promise((resolve) => addEventListener("sign-in-needed", resolve, { once: true }));
    signedIn.abort();
    for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  }
}

for (const button of document.querySelectorAll("[data-closes]")) button.onclick = () => button.closest("dialog").close();
document.getElementById("show-help").onclick = () => document.getElementById("help").showModal();
attachSidebar(directory);
attachUpload();
run();
