// The line, the region and the cursor, drawn over a picture in fractions of its size.

import { setAttributes, svg } from "../dom.js";

const percent = (fraction) => `${100 * fraction}%`;

export class Overlay {
  line = svg("line", { class: "shape" });
  region = svg("ellipse", { class: "shape" });
  handles = [0, 1, 2].map(() => svg("circle", { class: "handle", r: 3.5 }));
  cursor = svg("circle", { class: "cursor", r: 5 });
  root = svg("svg", { class: "overlay", "aria-hidden": "true" }, this.line, this.region, ...this.handles, this.cursor);

  draw({ shapes, tool, cursor }) {
    place(this.line, shapes.line, ({ x0, y0, x1, y1 }) => ({ x1: x0, y1: y0, x2: x1, y2: y1 }));
    place(this.region, shapes.region, ({ x0, y0, x1, y1 }) => ({
      cx: (x0 + x1) / 2,
      cy: (y0 + y1) / 2,
      rx: Math.abs(x1 - x0) / 2,
      ry: Math.abs(y1 - y0) / 2,
    }));
    this.handles.forEach((handle, n) => {
      const along = (from, to) => from + ((to - from) * n) / 2;
      place(handle, shapes[tool], ({ x0, y0, x1, y1 }) => ({ cx: along(x0, x1), cy: along(y0, y1) }));
    });
    place(this.cursor, cursor, ({ x, y }) => ({ cx: x, cy: y }));
  }
}

function place(node, source, attributesOf) {
  if (node.source === (source ?? null)) return;
  node.source = source ?? null;
  node.style.display = source ? "" : "none";
  if (!source) return;
  setAttributes(node, Object.fromEntries(Object.entries(attributesOf(source)).map(([key, at]) => [key, percent(at)])));
}
