// The three charts of every session: error, latency and support size.

import { significant, whole } from "../format.js";
import { Chart, padded, REFINED_COLOUR, SECOND_COLOUR, TRACK_COLOURS } from "./chart.js";

const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const fromZero = (_, high) => [0, 1.1 * high || 1];

const COLD_FRAMES = 8;

/** The first frames have no prior and can take many times as long, which would flatten all the others. */
function withoutFirstFrames(low, high, [frames, ...columns]) {
  const highest = (most, value, n) => (frames[n] >= COLD_FRAMES && value > most ? value : most);
  const later = Math.max(...columns.map((column) => column.reduce(highest, 0)));
  return fromZero(low, frames.length < 2 * COLD_FRAMES ? high : Math.min(high, later));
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
  const liveLabels = view.sessions[0].refinable ? ["live", "live est."] : ["true", "estimated"];
  const charts = [
    {
      name: "nmse",
      title: "NMSE, dB",
      lines: alone
        ? [...errors(live, ...liveLabels), ...errors(refined, "refined", "refined est.").map(green)]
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
  const marks = Object.entries({ provisional: "#ffc8611f", failed: "#ff6b6b80" }).map(([flag, colour]) => ({
    colour,
    rings: () => view.tracks.map(({ history }) => history.figures[flag]),
  }));
  return charts.map((chart) => new Chart({ ...chart, marks }, view, view.signal));
}
