// All slices of one echo and set side by side, with one frame, zoom and window. A click opens a slice.

import { observeSize, setText, syncChildren } from "../dom.js";
import { aspectOf, Panel } from "../image/panel.js";
import { tagOf } from "../image/stage.js";
import { sliceName } from "./scan.js";

/** A tile narrower than this has room for its slice's number only. */
const CROWDED_PIXELS = 130;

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
    const crowded = this.#arrange(tiles.length, aspectOf(sessions[0].shown)) < CROWDED_PIXELS;
    parts.montage.classList.toggle("crowded", crowded);
    syncChildren(parts.montage, tiles, ({ session }) => session.slice, () => this.#create(), (node, tile) => {
      const { session, result, picture } = tile;
      const shown = { ...session.shown, ...tile.place };
      const lagging = result && result.index !== index ? ` · frame ${result.index}` : "";
      node.session = session;
      node.classList.toggle("current", tile === own);
      setText(node.panel.heading, (crowded ? session.slice : sliceName(session, shown)) + lagging);
      const tag = result && tagOf(tile, refinement.chosen);
      node.panel.draw(picture, result ? "This frame failed, or is damaged" : "Waiting…", shown, tag?.level === "good" ? {} : tag ?? {});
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

  /** Takes as many columns as make the tiles largest, and returns their width. */
  #arrange(count, aspect) {
    const widthWith = (columns) => Math.min(this.#room.width / columns, (aspect * this.#room.height) / Math.ceil(count / columns));
    const across = Array.from({ length: count }, (_, n) => n + 1).reduce((best, n) => (widthWith(n) > widthWith(best) ? n : best));
    const width = widthWith(across);
    const layout = { "--across": across, "--tile": `${width}px`, "--tile-height": `${width / aspect}px` };
    for (const [name, value] of Object.entries(layout)) this.view.parts.montage.style.setProperty(name, value);
    return width;
  }
}
