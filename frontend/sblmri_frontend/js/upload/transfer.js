// Sends files to the server as one run of bytes, in pieces, so that progress shows and a lost piece is sent again.

import { request, requestJson } from "../api.js";
import { sleep } from "../timing.js";

const TRIES = 5;

/** Resolves to the upload's id. Aborting `signal` discards the upload, unless an import has taken it. */
export async function sendFiles(files, onProgress, signal) {
  const listed = files.map(({ name, file }) => ({ name, size: file.size }));
  const { id, piece_bytes: piece } = await requestJson("v1/uploads", { json: { files: listed } });
  const path = `v1/uploads/${id}`;
  const discard = () => request(path, { method: "DELETE", keepalive: true }).catch(() => {});
  if (signal.aborted) discard();
  signal.addEventListener("abort", discard);
  addEventListener("pagehide", discard, { signal });

  const bytes = new Blob(files.map(({ file }) => file));
  for (let offset = 0; offset < bytes.size; offset += piece) {
    onProgress(offset, bytes.size);
    const body = await bytes.slice(offset, offset + piece).arrayBuffer();
    await retrying(() => request(path, { method: "PUT", query: { offset }, body, signal, patience: 120_000 }));
  }
  return id;
}

async function retrying(send) {
  for (let tried = 1; ; tried++) {
    try {
      return await send();
    } catch (error) {
      if (![0, 429].includes(error.status) || tried === TRIES) throw error;
      await sleep(1000 * tried);
    }
  }
}
