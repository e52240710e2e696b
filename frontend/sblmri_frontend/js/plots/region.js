// The mean inside the drawn region, over the whole session: of the intensity, or of the phase difference.

import { el, icon, saveFile, setText } from "../dom.js";
import { significant } from "../format.js";
import { FrameRing, KEPT_FRAMES } from "../session/history.js";
import { paced } from "../timing.js";
import { Chart, padded, TRACK_COLOURS } from "./chart.js";
import { keepSampled, removeButton, sourceOf } from "./sampling.js";

export function regionChart(view, difference, signal) {
  const { scene, playback } = view;
  const rings = view.sessions.map(() => new FrameRing());
  const span = () => ({ start: Math.max(0, playback.latest + 1 - KEPT_FRAMES), stop: playback.latest + 1, near: playback.index });
  const columns = difference ? ["phase_difference_rad"] : ["mean", "compared_mean"];
  const label = "Download this curve as CSV";
  const save = el("button", { class: "quiet", "aria-label": label, title: label, onclick: () => saveCsv(rings, columns, span()) });
  save.append(icon("download"));
  const title = difference ? "Region phase difference, rad" : "Region mean";
  const options = {
    name: difference ? "region-phase" : "region",
    title,
    lines: rings.map((_, track) => ({ label: "", colour: TRACK_COLOURS[track], ring: () => rings[track] })),
    format: (value) => significant(value, difference ? 3 : 4),
    range: (low, high) => padded(low, high, difference ? 0.2 : 0.02 * Math.abs(high) || 1),
    tools: [el("i", { class: "spinner loading" }), save, removeButton("region", scene)],
  };
  const chart = new Chart(options, (index) => playback.goTo(index), signal);
  const draw = () => {
    setText(chart.title, sourceOf(view, 0, difference).refined ? `${title} (refined)` : title);
    chart.draw(playback.latest);
  };
  const changed = paced(draw, 200, signal);
  rings.forEach((_, track) => {
    const store = {
      span,
      changed,
      source: () => sourceOf(view, track, difference),
      has: (index) => rings[track].has(index),
      set: (index, [mean]) => rings[track].set(index, mean),
      clear: () => (rings[track] = new FrameRing()),
      setLoading: (loading) => track || chart.root.setAttribute("aria-busy", String(loading)),
    };
    keepSampled("region", scene, store, signal);
  });
  return chart;
}

function saveCsv(rings, columns, { start, stop }) {
  const rows = [["index", ...columns.slice(0, rings.length)]];
  for (let index = start; index < stop; index++) {
    rows.push([index, ...rings.map((ring) => (Number.isNaN(ring.get(index)) ? "" : ring.get(index).toPrecision(7)))]);
  }
  saveFile(new Blob([rows.join("\r\n"), "\r\n"], { type: "text/csv" }), "region.csv");
}
