// A `<details>` as a menu: filled when it opens, and closed by a choice, a click elsewhere or Escape.

export function attachMenu(details, items, signal) {
  const [summary, list] = details.children;
  summary.onclick = () => details.open || list.replaceChildren(...items().filter(Boolean));
  const closes = (target) => !summary.contains(target) && (!list.contains(target) || target.closest("a, button:not(form *)"));
  addEventListener("click", ({ target }) => closes(target) && (details.open = false), { signal });
  details.onkeydown = ({ key }) => {
    if (key !== "Escape") return;
    details.open = false;
    summary.focus();
  };
}
