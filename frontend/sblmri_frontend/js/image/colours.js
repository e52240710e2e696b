// Colour scales, as 256 pixels each, and the painting of real values through a window.

function scale(...stops) {
  const bytes = new Uint8ClampedArray(1024).fill(255);
  for (let level = 0; level < 256; level++) {
    const position = (level / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(position), stops.length - 2);
    for (let channel = 0; channel < 3; channel++) {
      const [from, to] = [below, below + 1].map((n) => parseInt(stops[n].substr(1 + 2 * channel, 2), 16));
      bytes[4 * level + channel] = from + (to - from) * (position - below);
    }
  }
  return { pixels: new Uint32Array(bytes.buffer), gradient: `linear-gradient(to right, ${stops.join(", ")})` };
}

export const GREY = scale("#000000", "#ffffff");
export const HEAT = scale("#0a0818", "#46106b", "#b5364f", "#f68c1e", "#fcf6b0");
export const CYCLIC = scale("#e8dfe6", "#5f7fc0", "#26122f", "#b8594c", "#e8dfe6");

/** In the order of the support's codes; told apart by lightness too, for colour-blind eyes. */
export const SUPPORT_CODES = [
  { name: "not in the support", colour: "#0b0f14" },
  { name: "kept from P", colour: "#3a7fd0" },
  { name: "dropped from P", colour: "#ff5c7a" },
  { name: "new", colour: "#ffe066" },
];
export const MASK_CODES = [
  { name: "not measured", colour: "#0b0f14" },
  { name: "measured", colour: "#dce6f0" },
];

/** Clear outside, and a translucent green inside. */
export const HOOK_MASK = new Uint32Array(Uint8Array.of(0, 0, 0, 0, 0x5f, 0xd9, 0x9a, 0x60).buffer);

export const palette = (codes) => Uint32Array.from(codes, ({ colour }) => scale(colour, colour).pixels[0]);

/** Writes `values` to every `stride`th pixel of `target` from `offset`, and returns the largest. */
export function paintValues(target, values, { low, high }, { pixels }, offset = 0, stride = 1) {
  const gain = 256 / (high - low);
  let largest = -Infinity;
  for (let i = 0; i < values.length; i++) {
    const level = (values[i] - low) * gain;
    target[offset + i * stride] = pixels[level >= 255 ? 255 : level > 0 ? level | 0 : 0];
    if (values[i] > largest) largest = values[i];
  }
  return largest;
}

/** Paints category codes, and returns how many there are of each. */
export function paintCodes(target, codes, pixels) {
  const counts = new Uint32Array(pixels.length);
  for (let i = 0; i < codes.length; i++) {
    target[i] = pixels[codes[i]];
    counts[codes[i]] += 1;
  }
  return counts;
}

/** Lets `paint` fill the canvas's pixels. The buffer is kept between calls. */
export function repaint(canvas, width, height, paint) {
  if (canvas.buffer?.width !== width || canvas.buffer.height !== height) {
    Object.assign(canvas, { width, height, buffer: new ImageData(width, height) });
  }
  const outcome = paint(new Uint32Array(canvas.buffer.data.buffer));
  // This keeps the canvas in main memory, where its pixels are made.
  canvas.getContext("2d", { willReadFrequently: true }).putImageData(canvas.buffer, 0, 0);
  return outcome;
}
