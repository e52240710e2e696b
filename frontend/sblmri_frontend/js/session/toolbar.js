// The tools, the window's numbers, and the choice of pictures.

import { el, setPressed, setText } from "../dom.js";
import { significant } from "../format.js";
import { LAYERS, SIDE_LAYERS } from "../image/layers.js";

export const ZOOM_STEP = 1.25;

export class Toolbar {
  constructor(view) {
    const { parts, scene } = view;
    this.view = view;
    this.tools = [...parts.tools.children];
    for (const button of this.tools) button.onclick = () => scene.setTool(button.dataset.tool);
    this.chips = SIDE_LAYERS.map((name) => {
      const { title, about } = LAYERS[name];
      return el("button", { class: "chip", title: about, onclick: () => view.toggleLayer(name) }, title);
    });
    parts.layers.prepend(...this.chips);
    parts.showMask.onclick = () => view.toggleMask();
    parts.baselineHere.onclick = () => view.setBaseline(view.index);
    parts.baselineFrame.onchange = () => {
      view.setBaseline(parts.baselineFrame.valueAsNumber);
      parts.baselineFrame.blur();
    };
    parts.zoomIn.onclick = () => scene.zoomBy(ZOOM_STEP);
    parts.zoomOut.onclick = () => scene.zoomBy(1 / ZOOM_STEP);
    parts.reset.onclick = () => scene.reset();
    for (const name of ["width", "level"]) {
      parts[name].onchange = () => {
        const typed = { ...scene.windows.widthAndLevel("signal"), [name]: parseFloat(parts[name].value.replace(",", ".")) };
        scene.setWindow("signal", typed.width, typed.level);
      };
      parts[name].onblur = view.redraw;
    }
  }

  draw() {
    const { parts, scene, layers, frames, baseline, playback, showsMask } = this.view;
    for (const button of this.tools) setPressed(button, button.dataset.tool === scene.tool);
    SIDE_LAYERS.forEach((name, n) => {
      setPressed(this.chips[n], layers.includes(name));
      Object.assign(this.chips[n], { hidden: !this.view.offers(name), disabled: this.view.montage });
    });
    this.hasMask ||= frames.some(({ pictures }) => pictures["hook-mask"]);
    parts.showMask.hidden = !this.hasMask || Boolean(this.view.sessions[0].beat_of) || this.view.refinement.chosen;
    setPressed(parts.showMask, showsMask);
    parts.baseline.hidden = !layers.includes("phase-change");
    if (document.activeElement !== parts.baselineFrame) Object.assign(parts.baselineFrame, { max: playback.latest, value: baseline });
    setText(parts.zoom, `${scene.zoom.toFixed(1)}×`);
    for (const [name, value] of Object.entries(scene.windows.widthAndLevel("signal"))) {
      const text = significant(value, 3);
      if (document.activeElement !== parts[name] && parts[name].value !== text) parts[name].value = text;
    }
  }
}
