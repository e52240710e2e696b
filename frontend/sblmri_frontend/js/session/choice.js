// Which pictures stand beside the image. The browser remembers the choice, for each kind of view.

import { isDense } from "../format.js";
import { defaultLayers, SIDE_LAYERS } from "../image/layers.js";

export class LayerChoice {
  hasReference = true;
  #chosen = {};

  constructor(view) {
    this.view = view;
  }

  get layers() {
    const { sessions, scan } = this.view;
    const dense = isDense(sessions[0]);
    const hasSets = scan.sliceOf(sessions[0]).some(({ set }) => set !== sessions[0].set);
    const usual = defaultLayers({ dense, comparing: sessions.length > 1, hasReference: this.hasReference, hasSets, isBeat: Boolean(sessions[0].beat_of) });
    const wanted = (this.#chosen[this.#key] ??= stored(this.#key)) ?? usual;
    return SIDE_LAYERS.filter((name) => wanted.includes(name) && this.view.offers(name));
  }

  toggle(name) {
    const { layers } = this;
    this.#chosen[this.#key] = SIDE_LAYERS.filter((layer) => layers.includes(layer) !== (layer === name));
    try {
      localStorage.setItem(this.#key, this.#chosen[this.#key].join());
    } catch {
      // Storage is switched off, so the choice lasts only as long as this view.
    }
  }

  get #key() {
    if (this.view.sessions[0].beat_of) return "sblmri.beat-layers";
    if (this.view.sessions.length > 1) return "sblmri.compared-layers";
    return this.view.offers("phase-difference") ? "sblmri.paired-layers" : "sblmri.layers";
  }
}

function stored(key) {
  try {
    return localStorage.getItem(key)?.split(",");
  } catch {
    return undefined;
  }
}
