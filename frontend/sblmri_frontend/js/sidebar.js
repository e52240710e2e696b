// The list of scans, and its search box. On a narrow screen it is a drawer.

import { scanAddress } from "./address.js";
import { el, parts, setAttributes, setText, syncChildren } from "./dom.js";
import { counted, dateName, rateName, sizeName, whole } from "./format.js";
import { action } from "./notices.js";

export function attachSidebar(directory) {
  const { list, none, search, pager, newer, older, range } = parts(document.getElementById("sidebar"));
  const toggle = document.getElementById("show-scans");
  const setOpen = (open) => toggle.setAttribute("aria-expanded", String(document.body.classList.toggle("drawer-open", open)));
  toggle.onclick = () => setOpen();
  list.onclick = () => setOpen(false);
  addEventListener("hashchange", () => setOpen(false));
  newer.onclick = action(() => directory.turnPage(-1));
  older.onclick = action(() => directory.turnPage(1));
  search.oninput = () => directory.refreshQuietly({ search: search.value, offset: 0 });

  directory.addEventListener("change", () => {
    const { scans, offset, total, watched } = directory;
    syncChildren(list, scans, ({ id }) => id, createRow, (row, scan) => updateRow(row, scan, watched.includes(scan.id)));
    none.hidden = total !== 0;
    setText(none, directory.search.trim() ? "No scan has that in its name or date." : "None yet. They appear here as they start.");
    pager.hidden = total <= scans.length;
    newer.disabled = offset === 0;
    older.disabled = offset + scans.length >= total;
    setText(range, `${whole(offset + 1)}–${whole(offset + scans.length)} of ${whole(total)}`);
  });
}

function createRow(scan) {
  const date = el("time", { datetime: scan.created }, dateName(scan.created));
  return el("li", {}, el("a", { href: scanAddress(scan.id) }, el("strong"), el("b"), el("span"), el("mark"), el("span", {}, date, el("em"))));
}

function updateRow({ firstChild: link }, scan, current) {
  const [name, changes, facts, lack, { lastChild: activity }] = link.children;
  const { shape, slices, frames, frames_per_second: rate } = scan;
  const doing = rate > 0 && scan.activity !== "compiling" ? rateName(rate) : scan.activity;
  // A long name is cut short, but never what tells a rerun from its source.
  const [, head, tail] = (scan.is_rerun && /^(.*?) ((?:\([^()]*\) ?)+)$/s.exec(scan.name)) || [null, scan.name, ""];
  setText(name, head);
  setText(changes, tail);
  setText(lack, (!scan.is_growing && scan.incomplete) || "");
  link.title = scan.name;
  setText(facts, [sizeName(shape), slices > 1 && counted(slices, "slice"), counted(frames, "frame")].filter(Boolean).join(" · "));
  setText(activity, doing ? ` · ${doing}` : "");
  setAttributes(link, { class: Boolean(doing) && "active", "aria-current": current && "page" });
}
