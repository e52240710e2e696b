// Numbers and names as the page writes them.

const METHODS = { "sa-sbl-sl": "SA-SBL-SL", "sa-sbl-nsl": "SA-SBL-NSL", sbl: "SBL" };

const OPERATORS = { gaussian: "Gaussian", matrix: "Matrix", cartesian: "Cartesian", noncartesian: "Non-Cartesian" };

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const isDense = ({ operator }) => ["gaussian", "matrix"].includes(operator);
export const methodName = (method) => METHODS[method] ?? method;
export const operatorName = (operator) => OPERATORS[operator] ?? operator;
export const sessionName = (session) => session.name || `Session ${session.id.slice(0, 8)}`;
export const scanName = (scan) => scan.name || `Scan ${scan.id.slice(0, 8)}`;
export const sizeName = ([height, width]) => `${height}×${width}`;
export const whole = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 }).format;
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const rateName = (rate) => `${rate >= 10 ? rate.toFixed(0) : rate.toPrecision(2)} frames/s`;

export const secondsName = (seconds) => (Number.isNaN(seconds) ? "– s" : `${seconds.toFixed(Math.abs(seconds) < 10 ? 3 : 2)} s`);

/** Local time as 2025-03-14 09:26, which is also how the server spells it for a search. */
export function dateName(text) {
  const date = new Date(text);
  return new Date(date - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 16).replace("T", " ");
}

/** A solver setting's value, as it stands beside others. */
export function settingName(name, value) {
  return name === "method" ? methodName(value) : name === "prior" ? `${value} prior` : `${name} ${value}`;
}

/** A value of any scale, to `digits` significant digits. */
export function significant(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  const plain = size === 0 || (size >= 1e-3 && size < 1e6);
  return plain ? String(Number(value.toPrecision(digits))) : value.toExponential(digits - 1);
}

export function bytesName(bytes) {
  const power = clamp(Math.floor(Math.log10(bytes) / 3), 0, 3);
  return `${significant(bytes / 1000 ** power, 3)} ${["B", "kB", "MB", "GB"][power]}`;
}
