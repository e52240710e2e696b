// Brightness windows, in the data's own units. They hold still from frame to frame, so that nothing flickers.

/** Error and uncertainty start at this share of the image's window. */
const DEVIATION_SHARE = 0.1;
const PHASE = { low: -Math.PI, high: Math.PI };

/** The range that holds nearly all of the values, or null for a blank picture. */
function robustRange(values) {
  const stride = Math.ceil(values.length / 4096) | 1;
  const sample = Float32Array.from({ length: Math.ceil(values.length / stride) }, (_, i) => values[i * stride]).sort();
  const at = (share) => sample[Math.round(share * (sample.length - 1))];
  let [low, high] = [Math.min(at(0.002), 0), Math.max(at(0.998), 0)];
  if (high === low) [low, high] = values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [0, 0]);
  // A little ringing below zero should not turn the background grey.
  return high > low ? { low: -low > 0.25 * high ? low : 0, high } : null;
}

const widthOf = ({ low, high }) => high - low;

export class Windows {
  #fitted = {};
  #chosen = {};

  /**
   * Fits the first picture, and again only a later one of that `session` that the window would show burnt out or
   * nearly black. So a scan's other slices keep the window.
   */
  fit(name, picture, session) {
    const held = this.#fitted[name];
    if (held && held.session !== session) return;
    if (picture.range === undefined) picture.range = robustRange(picture.values);
    const { range } = picture;
    const ratio = range && held ? widthOf(range) / widthOf(held) : 1;
    if (range && (!held || ratio > 1.5 || ratio < 0.05)) this.#fitted[name] = { ...range, session };
  }

  get(name) {
    const key = this.#keyOf(name);
    const own = this.#chosen[key] ?? this.#fitted[key];
    if (own) return { low: own.low, high: own.high };
    if (key.startsWith("phase")) return PHASE;
    const width = this.#fitted.signal ? widthOf(this.#fitted.signal) : 1;
    return { low: 0, high: key === "deviation" ? DEVIATION_SHARE * width : width };
  }

  widthAndLevel(name) {
    const { low, high } = this.get(name);
    return { width: high - low, level: (low + high) / 2 };
  }

  set(name, width, level) {
    const [low, high] = [level - width / 2, level + width / 2];
    if (high > low && Number.isFinite(high - low)) this.#chosen[this.#keyOf(name)] = { low, high };
  }

  /** Rightwards widens the window; downwards raises the level, which darkens. Distances are in screen pixels. */
  drag(name, dx, dy) {
    const { width, level } = this.widthAndLevel(name);
    this.set(name, width * Math.exp(dx / 200), level + (width * dy) / 300);
  }

  /** Only what the user chose: the rest is fitted again. */
  takeOver(other) {
    this.#chosen = { ...other.#chosen };
  }

  reset() {
    this.#chosen = {};
    this.#fitted = {};
  }

  /** The zero-filled picture shares the image's window, unless unnormalised coil maps put it on another scale. */
  #keyOf(name) {
    const { signal, "zero-filled": own } = this.#fitted;
    if (name !== "zero-filled" || !signal) return name;
    return !own || Math.abs(Math.log(widthOf(own) / widthOf(signal))) < Math.log(2) ? "signal" : name;
  }
}
