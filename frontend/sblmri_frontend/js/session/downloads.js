// The Download menu. Everything in it is of the results that the Live/Refined switch shows.

import { download, internalPath, scanPath } from "../api.js";
import { el, saveFile } from "../dom.js";
import { sessionName } from "../format.js";
import { aspectOf } from "../image/panel.js";
import { action } from "../notices.js";
import { options } from "../wording.js";

const LONGEST_SIDE = 4096;

export function downloadItems(view) {
  const { sessions, scans, scan, scene, playback, refinement, frames } = view;
  const comparing = sessions.length > 1;
  const isBeat = Boolean(sessions[0].beat_of);
  const labels = comparing ? view.labels : ["The series on screen"];
  const heading = (subject, refined, { incomplete }) => el("p", {}, [subject, isBeat ? "one beat" : refined ? "refined" : "live", incomplete].filter(Boolean).join(", "));
  const ofSession = (session, track) => {
    const refined = refinement.chosen && session.refinable;
    const get = (file, text, query) => button(view, `${internalPath(session.id)}/${file}`, { ...query, refined }, text);
    // A link saves straight to disk, however long the series, but could not show why refined images are refused.
    const link = (file, text, query) =>
      refined && refinement.countOf(session) < session.finished
        ? get(file, text, query)
        : el("a", { href: `${internalPath(session.id)}/${file}?${new URLSearchParams({ ...query, refined })}`, download: true }, text);
    return [
      heading(labels[track], refined, scans[track]),
      link("series.npy", "Series as .npy, full precision"),
      link("series.gif", "Series as GIF, in this window", { ...scene.windowsOf(track).get("signal"), rate: playback.rate }),
      frames[track]?.pictures.image && el("button", { onclick: () => saveFrame(view, track) }, "Frame as PNG, in this window"),
      link("figures.csv", "Figures as CSV"),
    ];
  };
  const whole = ({ format, title }) => button(view, `${scanPath(scan.id)}/export`, { format, refined: refinement.chosen, beat: isBeat }, title);
  return [
    !comparing && heading("The whole scan", refinement.chosen, scan),
    !comparing && el("div", { class: "formats" }, ...options.formats.map(whole)),
    ...sessions.flatMap(ofSession),
  ];
}

function button({ parts }, path, query, text) {
  const save = async () => {
    parts.download.setAttribute("aria-busy", "true");
    await download(path, query).finally(() => parts.download.removeAttribute("aria-busy"));
  };
  return el("button", { onclick: action(save) }, text);
}

/** A PNG's pixels are square, so the coarser axis is stretched. */
function saveFrame({ stage, frames }, track) {
  const { session, result, refined } = frames[track];
  const stem = sessionName(session).replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60).replace(/^-|-$/g, "");
  const { canvas } = stage.panels.find((panel) => panel.name === "image" && panel.track === track);
  const aspect = aspectOf(session.shown);
  const sides = [Math.max(canvas.width, canvas.height * aspect), Math.max(canvas.height, canvas.width / aspect)];
  const [width, height] = sides.map((side) => Math.min(Math.round(side), LONGEST_SIDE));
  const copy = el("canvas", { width, height });
  copy.getContext("2d").drawImage(canvas, 0, 0, width, height);
  copy.toBlob((blob) => saveFile(blob, `${stem}-${session.beat_of ? "beat" : refined ? "refined" : "live"}-frame-${result.index}.png`));
}
