// The files of a drop or a picker, as { name, file }, where the name keeps the folders.

const isHidden = (name) => name.split("/").some((part) => part.startsWith(".") || part === "__MACOSX");
const visible = (files) => files.filter(({ name }) => !isHidden(name));

export const pickedFiles = (list) => visible([...list].map((file) => ({ name: file.webkitRelativePath || file.name, file })));

/** Must be called while the drop event is being handled; afterwards the browser empties it. */
export async function droppedFiles(transfer) {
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
