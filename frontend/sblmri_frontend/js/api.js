// Requests to the server. Addresses are relative, so the page also works under a proxy's path prefix.

import { saveFile } from "./dom.js";
import { reportConnection } from "./notices.js";

const PATIENCE_MS = 15_000;
/** What a proxy answers for a server that is down, and the server itself while it stops. */
const DOWN = [502, 503, 504];

class RequestError extends Error {
  /** `status` is 0 when no answer came. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export const sessionPath = (id) => `v1/sessions/${encodeURIComponent(id)}`;
export const scanPath = (id) => `v1/scans/${encodeURIComponent(id)}`;
export const internalScanPath = (id) => `v1/internal/scans/${encodeURIComponent(id)}`;
export const internalPath = (id) => `v1/internal/sessions/${encodeURIComponent(id)}`;

/** `patience` is how long the whole exchange may take, in milliseconds; null waits for good. */
export async function request(path, { query, json, signal, patience = PATIENCE_MS, ...options } = {}) {
  if (json) Object.assign(options, { body: JSON.stringify(json), headers: { "Content-Type": "application/json" } });
  options.method ??= options.body ? "POST" : "GET";
  const signals = [signal, patience && AbortSignal.timeout(patience)].filter(Boolean);
  let response;
  try {
    const address = query ? `${path}?${new URLSearchParams(query)}` : path;
    response = await fetch(address, { cache: "no-store", signal: AbortSignal.any(signals), ...options });
  } catch (error) {
    if (signal?.aborted) throw error;
    reportConnection(false);
    throw new RequestError("The server does not answer.", 0);
  }
  if (DOWN.includes(response.status)) reportConnection(false);
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("sign-in-needed"));
  const { detail } = await response.json().catch(() => ({}));
  throw new RequestError(typeof detail === "string" ? detail : `The server answered ${response.status}.`, response.status);
}

export const requestJson = async (path, options) => (await request(path, options)).json();

/** Saves a file under the server's name for it, once all of it has come. The server may refuse with a reason. */
export async function download(path, query) {
  const response = await request(path, { query, patience: null });
  const [, name] = /filename\*=UTF-8''(.*)/.exec(response.headers.get("Content-Disposition"));
  const content = await response.blob().catch(() => Promise.reject(new RequestError("The download broke off, so nothing was saved.", 0)));
  saveFile(content, decodeURIComponent(name));
}

const ARRAY_TYPES = { float32: Float32Array, uint8: Uint8Array };

/** Reads what `viewer/packet.py` writes: a JSON header, then the pictures that it describes. */
export async function requestPacket(path, options) {
  const buffer = await (await request(path, options)).arrayBuffer();
  const start = 4 + new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, start - 4)));
  for (const picture of Object.values(header.pictures)) {
    picture.values = new ARRAY_TYPES[picture.type](buffer, start + picture.offset, picture.width * picture.height);
  }
  return { ...header, bytes: buffer.byteLength };
}
