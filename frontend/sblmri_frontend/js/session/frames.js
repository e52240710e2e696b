// Fetches frames' pictures, and keeps the latest used so that a cine loop asks for each only once.

import { internalPath, requestPacket } from "../api.js";

const MOST_BYTES = 96 * 2 ** 20;
/** What a frame costs beyond its pictures, so that tiny frames are bounded too. */
const OVERHEAD_BYTES = 16_384;

export class FrameCache {
  #frames = new Map();
  #bytes = 0;

  /** Resolves to { result, pictures, absent }; `absent` says why a layer has no picture. */
  async get(id, index, layers, signal) {
    const key = `${id}/${index}/${layers}`;
    let frame = this.#frames.get(key);
    if (!frame) {
      const query = layers.map((layer) => ["layer", layer]);
      frame = await requestPacket(`${internalPath(id)}/frames/${index}`, { query, signal });
    }
    this.#drop(key);
    this.#frames.set(key, frame);
    this.#bytes += frame.bytes + OVERHEAD_BYTES;
    while (this.#bytes > MOST_BYTES) this.#drop(this.#frames.keys().next().value);
    return frame;
  }

  #drop(key) {
    if (this.#frames.has(key)) this.#bytes -= this.#frames.get(key).bytes + OVERHEAD_BYTES;
    this.#frames.delete(key);
  }
}
