// Building the page. Strings only ever become text nodes, so a user's text cannot become markup.

const SVG = "http://www.w3.org/2000/svg";

export function el(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS(SVG, tag), attributes, children);
}

export function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.replace(/^on/, ""), value);
    else if (value === false || value == null) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? "" : value);
  }
}

function filled(node, attributes, children) {
  setAttributes(node, attributes);
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

export const icon = (name) => svg("svg", { class: "icon", "aria-hidden": "true" }, svg("use", { href: `#i-${name}` }));

/** The elements under `root` that have a `data-part`, by that name. */
export function parts(root) {
  return Object.fromEntries([...root.querySelectorAll("[data-part]")].map((node) => [node.dataset.part, node]));
}

export const fromTemplate = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);

/** Leaves unchanged text alone, which keeps a selection and spares screen readers and the layout. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const setPressed = (button, pressed) => button.setAttribute("aria-pressed", String(pressed));

/** Makes `parent` hold one node per item, reusing those it has, so that focus survives a refresh. */
export function syncChildren(parent, items, keyOf, create, update) {
  const stale = new Map([...parent.children].map((node) => [node.dataset.key, node]));
  const nodes = items.map((item) => {
    const key = String(keyOf(item));
    const node = stale.get(key) ?? create(item);
    stale.delete(key);
    node.dataset.key = key;
    update(node, item);
    return node;
  });
  for (const node of stale.values()) node.remove();
  nodes.forEach((node, place) => {
    if (parent.children[place] !== node) parent.insertBefore(node, parent.children[place] ?? null);
  });
}

/** Hands `blob` to the browser as a download. */
export function saveFile(blob, name) {
  const href = URL.createObjectURL(blob);
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function observeSize(node, onResize, signal) {
  const observer = new ResizeObserver(([{ contentRect }]) => onResize(contentRect.width, contentRect.height));
  observer.observe(node);
  signal.addEventListener("abort", () => observer.disconnect(), { once: true });
}
