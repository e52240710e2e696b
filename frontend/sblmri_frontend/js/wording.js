// What the server lets the user choose, and its messages in the page's words.

/** Lists of { name, title, about, choices } for the `solver` and for `reading` a file, the `formats` to download, and whether there is a `hook`. Filled at the start. */
export const options = { solver: [], reading: [], formats: [], hook: false };

/** With its value, if one follows. Those of a command that installs an extra are left as they are. */
const FLAG = /(?<![^\s("]|pip install )--([a-z]+(?:-[a-z]+)*)(?![\w.]\w)(?: (?:[A-Z]{4,}\b|(\d+(?:\.\d+)?\b|[a-z]+(?:[,-][a-z]+)+)))?/g;

/** Advice that the page follows by itself, or has a button for. */
const NEEDLESS = /; --axes overrides this| \(--axes overrides this\)| \(--size shrinks them\)/g;

/** The library names an option by its command-line flag. Here it is a field of the dialog that opens a file. */
export function inPageWords(message) {
  return message.replace(NEEDLESS, "").replace(FLAG, (_, flag, value) => {
    const name = flag.replaceAll("-", "_");
    const title = options.reading.find((option) => option.name === name)?.title ?? name[0].toUpperCase() + flag.slice(1).replaceAll("-", " ");
    return value ? `“${title}: ${value}”` : `“${title}”`;
  });
}
