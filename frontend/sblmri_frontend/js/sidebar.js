// The list of sessions. On a narrow screen it is a drawer.

import { addressOf, idsInAddress } from "./address.js";
import { el, parts, setAttributes, setText, syncChildren } from "./dom.js";
import { counted, methodName, rateName, sessionName, sizeName, whole } from "./format.js";
import { action } from "./notices.js";

export function attachSidebar(directory) {
  const { list, none, pager, newer, older, range } = parts(document.getElementById("sidebar"));
  const toggle = document.getElementById("show-sessions");
  const setOpen = (open) => toggle.setAttribute("aria-expanded", String(document.body.classList.toggle("drawer-open", open)));
  toggle.onclick = () => setOpen();
  list.onclick = () => setOpen(false);
  newer.onclick = action(() => directory.turnPage(-1));
  older.onclick = action(() => directory.turnPage(1));

  const draw = () => {
    const { sessions, offset, total } = directory;
    syncChildren(list, sessions, ({ id }) => id, createRow, updateRow);
    none.hidden = total !== 0;
    pager.hidden = (total ?? 0) <= sessions.length;
    newer.disabled = offset === 0;
    older.disabled = offset + sessions.length >= total;
    setText(range, `${whole(offset + 1)}–${whole(offset + sessions.length)} of ${whole(total)}`);
  };
  directory.addEventListener("change", draw);
  addEventListener("hashchange", () => {
    setOpen(false);
    draw();
  });
}

function createRow(session) {
  const facts = el("span", {}, `${sizeName(session.shape)} · ${methodName(session.method)}`);
  const name = el("strong", { title: sessionName(session) }, sessionName(session));
  return el("li", {}, el("a", { href: addressOf(session.id) }, name, facts, el("span")));
}

function updateRow({ firstChild: link }, { id, finished, frames, frames_per_second: rate }) {
  const count = frames > finished + 2 ? `${whole(finished)} of ${counted(frames, "frame")}` : counted(finished, "frame");
  const active = rate > 0 || frames > finished;
  setText(link.lastChild, `${count} · ${rate > 0 ? rateName(rate) : active ? "solving" : "idle"}`);
  setAttributes(link, { class: active && "active", "aria-current": idsInAddress().includes(id) && "page" });
}
