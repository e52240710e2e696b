// The Download menu. Everything in it is of the results that the Live/Refined switch shows.

import { internalPath, request, scanPath } from "../api.js";
import { el, saveFile } from "../dom.js";
import { sessionName } from "../format.js";
import { trackLabels } from "../image/stage.js";
import { action } from "../notices.js";
import { options } from "../wording.js";

export function downloadItems(view) {
  const { sessions, scan, scene, playback, refinement, frames } = view;
  const comparing = sessions.length > 1;
  const labels = comparing ? trackLabels(sessions) : ["The series on screen"];
  const look = { ...scene.windows.get("signal"), rate: playback.rate };
  const ofSession = (session, track) => {
    const refined = refinement.chosen && session.refinable;
    const get = (file, text, query) => button(view, `${internalPath(session.id)}/${file}`, { ...query, refined }, text);
    // A link saves straight to disk, however long the series, but could not show why refined images are refused.
    const link = (file, text, query) =>
      refined && refinement.countOf(session) < session.finished
        ? get(file, text, query)
        : el("a", { href: `${internalPath(session.id)}/${file}?${new URLSearchParams({ ...query, refined })}`, download: true }, text);
    return [
      el("p", {}, `${labels[track]}, ${refined ? "refined" : "live"}`),
      link("series.npy", "Series as .npy, full precision"),
      link("series.gif", "Series as GIF, in this window", look),
      frames[track]?.pictures.image && el("button", { onclick: () => saveFrame(view, track) }, "Frame as PNG, in this window"),
      link("figures.csv", "Figures as CSV"),
    ];
  };
  const format = ({ suffix, title }) => button(view, `${scanPath(scan.id)}/files`, { suffix, refined: refinement.chosen }, title);
  return [
    !comparing && el("p", {}, `The whole scan, ${refinement.chosen ? "refined" : "live"}`),
    !comparing && el("div", { class: "formats" }, ...options.formats.map(format)),
    ...sessions.flatMap(ofSession),
  ];
}

/** The server writes the files before it answers, and may refuse with a reason. */
function button({ parts }, path, query, text) {
  const download = async () => {
    parts.download.setAttribute("aria-busy", "true");
    try {
      const response = await request(path, { query, patience: null });
      const [, name] = /filename\*=UTF-8''(.*)/.exec(response.headers.get("Content-Disposition"));
      saveFile(await response.blob(), decodeURIComponent(name));
    } finally {
      parts.download.removeAttribute("aria-busy");
    }
  };
  return el("button", { onclick: action(download) }, text);
}

function saveFrame({ stage, frames }, track) {
  const { session, result, refined } = frames[track];
  const stem = sessionName(session).replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60);
  const { canvas } = stage.panels.find((panel) => panel.name === "image" && panel.track === track);
  canvas.toBlob((blob) => saveFile(blob, `${stem}${refined ? "-refined" : ""}-frame-${result.index}.png`));
}
