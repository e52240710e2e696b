// All slices of one echo and set side by side, with one frame, zoom and window. A click opens a slice.

import { observeSize, setText, syncChildren } from "../dom.js";
import { aspectOf, Panel } from "../image/panel.js";
import { tagOf } from "../image/stage.js";
import { sliceName } from "./scan.js";

const CAPTION_PIXELS = 24;

export class Montage {
  #room = { width: 1, height: 1 };

  constructor(view) {
    this.view = view;
    const resize = (width, height) => {
      this.#room = { width, height };
      view.redraw();
    };
    observeSize(view.parts.montage, resize, view.signal);
  }

  /** `tiles` are { session, result, refined, picture }. */
  draw(tiles) {
    const { parts, scene, sessions, refinement, index } = this.view;
    const own = tiles.find(({ session }) => session === sessions[0]);
    if (own?.picture) scene.windows.fit("signal", own.picture, own.session);
    parts.montage.dataset.tool = scene.tool;
    parts.montage.style.setProperty("--across", this.#columns(tiles.length, aspectOf(sessions[0].shown)));
    syncChildren(parts.montage, tiles, ({ session }) => session.slice, () => this.#create(), (node, tile) => {
      const { session, result, picture } = tile;
      const lagging = result && result.index !== index ? ` · frame ${result.index}` : "";
      node.session = session;
      node.classList.toggle("current", tile === own);
      setText(node.panel.heading, sliceName(session) + lagging);
      const tag = result && tagOf(tile, refinement.chosen);
      node.panel.draw(picture, result ? "This frame failed" : "Waiting…", session.shown, tag?.level === "good" ? {} : tag ?? {});
    });
  }

  #create() {
    const { view } = this;
    const panel = new Panel({ name: "image", title: "Slice", track: "tile" }, view.scene, view.signal);
    let pressed = null;
    panel.root.onpointerdown = (event) => (pressed = event);
    panel.root.onclick = ({ clientX, clientY }) => {
      if (pressed && Math.hypot(clientX - pressed.clientX, clientY - pressed.clientY) > 3) return;
      view.select(panel.root.session);
      view.toggleMontage();
    };
    return Object.assign(panel.root, { panel });
  }

  /** As many columns as make the pictures largest. */
  #columns(count, aspect) {
    const { width, height } = this.#room;
    const size = (columns) => Math.min(width / columns / aspect, height / Math.ceil(count / columns) - CAPTION_PIXELS);
    return Array.from({ length: count }, (_, n) => n + 1).reduce((best, columns) => (size(columns) > size(best) ? columns : best), 1);
  }
}
