// The three charts of every session: error, latency and support size.

import { significant, whole } from "../format.js";
import { Chart, padded, SECOND_COLOUR, TRACK_COLOURS } from "./chart.js";

const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const fromZero = (_, high) => [0, 1.1 * high || 1];

/** The first frame has no prior and can take a hundred times as long, which would flatten all the others. */
function withoutFirstFrame(low, high, [frames, ...columns]) {
  const highest = (most, value, n) => (frames[n] > 0 && value > most ? value : most);
  const later = Math.max(...columns.map((column) => column.reduce(highest, 0)));
  return fromZero(low, frames.length < 10 ? high : Math.min(high, later));
}

/** Compared sessions differ by colour. A true figure is always a solid line, and an estimate a dashed one. */
export function figureCharts(histories, onPick, signal) {
  const alone = histories.length === 1;
  const lines = (figure, label, dashed = false) =>
    histories.map(({ figures }, track) => ({
      label: track === 0 ? label : "",
      dashed,
      colour: dashed && alone ? SECOND_COLOUR : TRACK_COLOURS[track],
      ring: figures[figure],
    }));
  const charts = [
    {
      name: "nmse",
      title: "NMSE, dB",
      lines: [...lines("nmse", "true"), ...lines("estimated", alone ? "estimated" : "est.", true)],
      format: (value) => value.toFixed(1),
      tick: (value) => significant(value),
      range: (low, high) => padded(low, high, 4),
    },
    {
      name: "latency",
      title: "Latency, ms",
      lines: [...lines("solving", "solving"), ...(alone ? lines("latency", "with queue", true) : [])],
      format: (value) => (value < 100 ? significant(value, 3) : whole(value)),
      range: withoutFirstFrame,
    },
    { name: "support", title: "Support size", lines: lines("support", ""), format: whole, tick: compact.format, range: fromZero },
  ];
  const failed = histories.map(({ figures }) => figures.failed);
  return charts.map((chart) => new Chart({ ...chart, failed }, onPick, signal));
}
