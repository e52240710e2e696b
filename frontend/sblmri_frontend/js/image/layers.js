// The pictures that can stand beside the image.
//
// `window` names the brightness window that a picture shares; one with `codes` shows categories and has none.
// `perMethod` pictures differ between two reconstructions of the same measurements. `offGrid` ones are not in image space.

import { CYCLIC, GREY, HEAT, MASK_CODES, SUPPORT_CODES } from "./colours.js";

export const LAYERS = {
  image: { title: "Reconstruction", window: "signal", scale: GREY, perMethod: true },
  "zero-filled": {
    title: "Zero-filled",
    about: "This frame's measurements alone, with no reconstruction",
    window: "zero-filled",
    scale: GREY,
  },
  reference: { title: "Reference", about: "The true image, if one was sent", window: "signal", scale: GREY },
  error: { title: "Error", about: "|image − reference|", window: "deviation", scale: HEAT, perMethod: true },
  std: {
    title: "Uncertainty",
    about: "The expected error of each pixel, on the same scale as the error",
    window: "deviation",
    scale: HEAT,
    perMethod: true,
  },
  phase: { title: "Phase", about: "The image's phase, in radians", window: "phase", scale: CYCLIC, perMethod: true },
  mask: { title: "Sampling", about: "The sampling mask: where k-space was measured", codes: MASK_CODES, offGrid: true },
  support: {
    title: "Support",
    about: "The wavelet support, against the prior support P from the frame before",
    codes: SUPPORT_CODES,
    offGrid: true,
    perMethod: true,
  },
  "phase-difference": {
    title: "Phase difference",
    about: "Between two echoes or sets of this slice, in radians",
    window: "phase-difference",
    scale: CYCLIC,
  },
  "phase-change": {
    title: "Phase change",
    about: "Since the baseline frame, in radians, as thermometry reads it",
    window: "phase-change",
    scale: CYCLIC,
    perMethod: true,
  },
};

export const SIDE_LAYERS = Object.keys(LAYERS).filter((name) => name !== "image");

/** What to show until the user chooses: only pictures that this session has. */
export function defaultLayers({ dense, comparing, hasReference, hasSets, isBeat }) {
  if (isBeat) return ["std"];
  const deviation = hasReference ? "error" : "std";
  if (comparing) return [deviation];
  if (dense) return hasReference ? ["reference", "error", "std", "support"] : ["std", "support"];
  return ["zero-filled", deviation, "mask", hasSets ? "phase-difference" : "support"];
}
