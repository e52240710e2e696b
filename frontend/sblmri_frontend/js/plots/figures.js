// The charts of a session's figures: error, latency and support size, and the breathing and a hook's numbers if it has them.

import { significant, whole } from "../format.js";
import { FrameRing } from "../session/history.js";
import { Chart, padded, REFINED_COLOUR, SECOND_COLOUR, TRACK_COLOURS } from "./chart.js";

const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const fromZero = (_, high) => [0, 1.1 * high || 1];

const COLD_FRAMES = 8;

/** The first frames have no prior and can take many times as long, which would flatten all the others. */
function withoutFirstFrames(low, high, [places, ...columns]) {
  const highest = (most, value, n) => (n >= COLD_FRAMES && value > most ? value : most);
  const later = Math.max(...columns.map((column) => column.reduce(highest, 0)));
  return fromZero(low, places.length < 2 * COLD_FRAMES ? high : Math.min(high, later));
}

/** Compared sessions differ by colour. A true figure is always a solid line, and an estimate a dashed one. */
export function figureCharts(view) {
  const alone = view.sessions.length === 1;
  const live = (track) => view.tracks[track].history;
  const lines = (figure, label, dashed = false, historyOf = live) =>
    view.sessions.map((_, track) => ({
      label: track === 0 ? label : "",
      about: alone ? null : view.labels[track],
      dashed,
      colour: dashed && alone ? SECOND_COLOUR : TRACK_COLOURS[track],
      ring: () => historyOf(track).figures[figure],
    }));
  const errors = (historyOf, ...labels) => [...lines("nmse", labels[0], false, historyOf), ...lines("estimated", labels[1], true, historyOf)];
  const refined = (track) => view.tracks[track].refined;
  // Eight curves could not be told apart, so those of a comparison follow the switch.
  const switched = (track) => (view.refinement.countOf(view.sessions[track]) ? refined(track) : live(track));
  const green = (line) => ({ ...line, colour: REFINED_COLOUR });
  const liveLabels = () => (view.sessions[0].refinable ? ["live", "live est."] : ["true", "estimated"]);
  const [trueLabel, estimateLabel] = [0, 1].map((n) => () => liveLabels()[n]);
  const charts = [
    {
      name: "nmse",
      title: "NMSE, dB",
      lines: alone
        ? [...errors(live, trueLabel, estimateLabel), ...errors(refined, "refined", "refined est.").map(green)]
        : errors(switched, "true", "est."),
      format: (value) => value.toFixed(1),
      tick: (value) => significant(value),
      range: (low, high) => padded(low, high, 4),
    },
    {
      name: "latency",
      title: "Latency, ms",
      lines: [...lines("solving", "solving"), ...(alone ? lines("latency", "with queue", true) : [])],
      format: (value) => (value < 100 ? significant(value, 3) : whole(value)),
      range: withoutFirstFrames,
    },
    { name: "support", title: "Support size", lines: lines("support", ""), format: whole, tick: compact.format, range: fromZero },
  ];
  return charts.map((chart) => new Chart(chart, view, view.signal));
}

export function breathingChart(view, signal) {
  const lines = [{ label: "", about: "Zero is the end of expiration", colour: TRACK_COLOURS[0], ring: () => view.tracks[0].beats.breathing }];
  const title = "Breathing, pixels (lines: beats; grey: left out)";
  return new Chart({ name: "breathing", title, lines, format: (value) => significant(value, 2), range: (low, high) => padded(low, high, 1) }, view, signal);
}

/** The hook runs on live frames, whichever images are shown. */
export function hookChart(view, name, signal) {
  const none = new FrameRing();
  const line = (about, track) => ({ label: "", about, colour: TRACK_COLOURS[track], ring: () => view.tracks[track].history.hook.get(name) ?? none });
  const range = (low, high) => padded(low, high, 0.02 * Math.abs(high) || 1);
  return new Chart({ name: "hook", title: `${name} (hook, live)`, lines: view.labels.map(line), format: (value) => significant(value), range }, view, signal);
}
