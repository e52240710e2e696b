// The files of a drop or a picker, as { name, file }, where the name keeps the folders.

import { showProblem } from "../notices.js";

const isHidden = (name) => name.split("/").some((part) => part.startsWith(".") || part === "__MACOSX");
const visible = (files) => files.filter(({ name }) => !isHidden(name));

export const pickedFiles = (list) => visible([...list].map((file) => ({ name: file.webkitRelativePath || file.name, file })));

/** Takes a drop anywhere on the page. */
export function attachDrop(onFiles) {
  const hint = document.getElementById("drop-hint");
  let depth = 0;
  const listen = (type, change) =>
    addEventListener(type, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      if (document.body.classList.contains("signed-out")) return;
      depth = type === "drop" ? 0 : Math.max(depth + change, 0);
      hint.hidden = depth === 0;
      if (type === "drop") droppedFiles(event.dataTransfer).then(onFiles, (error) => showProblem(error.message));
    });
  for (const [type, change] of Object.entries({ dragenter: 1, dragleave: -1, dragover: 0, drop: 0 })) listen(type, change);
}

/** Must be called while the drop event is being handled; afterwards the browser empties it. */
async function droppedFiles(transfer) {
  const entries = [...transfer.items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  return entries.length ? visible((await Promise.all(entries.map(walk))).flat()) : pickedFiles(transfer.files);
}

async function walk(entry) {
  if (entry.isFile) {
    return [{ name: entry.fullPath.slice(1), file: await new Promise((resolve, reject) => entry.file(resolve, reject)) }];
  }
  const reader = entry.createReader();
  const files = [];
  // A reader gives a folder's entries about a hundred at a time.
  for (;;) {
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return files;
    files.push(...(await Promise.all(batch.map(walk))).flat());
  }
}
