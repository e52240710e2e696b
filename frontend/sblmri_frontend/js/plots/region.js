// The mean intensity inside the drawn region, over the whole session.

import { el, icon } from "../dom.js";
import { significant } from "../format.js";
import { FrameRing, KEPT_FRAMES } from "../session/history.js";
import { paced } from "../timing.js";
import { Chart, padded, TRACK_COLOURS } from "./chart.js";
import { keepSampled, removeButton } from "./sampling.js";

export function regionChart(sessions, scene, playback, signal) {
  const lines = sessions.map((_, track) => ({ label: "", colour: TRACK_COLOURS[track], ring: new FrameRing() }));
  const span = () => ({ start: Math.max(0, playback.latest + 1 - KEPT_FRAMES), stop: playback.latest + 1, near: playback.index });
  const label = "Download this curve as CSV";
  const save = el("button", { class: "quiet", "aria-label": label, title: label, onclick: () => saveCsv(lines, span()) });
  save.append(icon("download"));
  const options = {
    name: "region",
    title: "Region mean",
    lines,
    format: (value) => significant(value),
    range: (low, high) => padded(low, high, 0.02 * Math.abs(high) || 1),
    tools: [save, removeButton("region", scene)],
  };
  const chart = new Chart(options, (index) => playback.goTo(index), signal);
  const changed = paced(() => chart.draw(playback.latest), 200, signal);
  lines.forEach((line, track) => {
    const store = {
      span,
      changed,
      has: (index) => line.ring.has(index),
      set: (index, [mean]) => line.ring.set(index, mean),
      clear: () => (line.ring = new FrameRing()),
    };
    keepSampled(sessions[track].id, "region", scene, store, signal);
  });
  return chart;
}

function saveCsv(lines, { start, stop }) {
  const rows = [["index", "mean", "compared_mean"].slice(0, 1 + lines.length)];
  for (let index = start; index < stop; index++) {
    rows.push([index, ...lines.map(({ ring }) => (Number.isNaN(ring.get(index)) ? "" : ring.get(index).toPrecision(7)))]);
  }
  const href = URL.createObjectURL(new Blob([rows.join("\r\n"), "\r\n"], { type: "text/csv" }));
  el("a", { href, download: "region.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}
