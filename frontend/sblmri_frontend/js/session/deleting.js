// The question before a scan is deleted. Of two on screen it asks which, and offers the comparison first.

import { addressOf } from "../address.js";
import { request, scanPath } from "../api.js";
import { el, parts, setText } from "../dom.js";
import { scanName, whole } from "../format.js";
import { action } from "../notices.js";

export function confirmDelete({ scans, sessions, directory }) {
  const dialog = document.getElementById("confirm-delete");
  const { title, which, name, extent, confirm } = parts(dialog);
  const several = scans.some(({ id }) => id !== scans[0].id);
  const comparison = several && scans[0].origin?.rerun_of !== scans[1].id ? 1 : 0;
  const copied = scans[comparison].origin?.rerun_of === scans[1 - comparison]?.id;
  let track = comparison;
  const choose = (chosen) => {
    const { length } = scans[(track = chosen)].sessions.filter(({ beat_of: source }) => !source);
    setText(name, scanName(scans[track]));
    setText(extent, length > 1 ? `, in all its ${whole(length)} series,` : "");
  };
  const roles = copied ? ["The comparison", "The original"] : ["On the right", "On the left"];
  const choice = (each, n) => {
    const radio = el("input", { type: "radio", name: "deleted", checked: n === 0, onchange: () => choose(each) });
    return el("label", { class: "choice" }, radio, el("b", {}, roles[n]), scanName(scans[each]));
  };
  setText(title, several ? "Delete which scan?" : "Delete this scan?");
  which.replaceChildren(...(several ? [comparison, 1 - comparison].map(choice) : []));
  which.hidden = !several;
  choose(comparison);
  confirm.onclick = action(async () => {
    dialog.close();
    await request(scanPath(scans[track].id), { method: "DELETE", patience: null });
    await directory.refresh();
    location.hash = several ? addressOf(sessions[1 - track].id) : "";
  });
  dialog.showModal();
}
