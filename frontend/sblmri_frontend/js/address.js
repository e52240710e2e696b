// The page's addresses: #/scans/ID, #/sessions/ID, #/sessions/ID/compare/OTHER, and #/start.

export function addressOf(...ids) {
  return `#/sessions/${ids.map(encodeURIComponent).join("/compare/")}`;
}

export const scanAddress = (id) => `#/scans/${encodeURIComponent(id)}`;

/** The ids of the sessions that the address names: none, one, or two to compare. */
export function idsInAddress() {
  const match = /^#\/sessions\/([\w-]+)(?:\/compare\/([\w-]+))?\/?$/.exec(location.hash);
  return match ? match.slice(1).filter(Boolean) : [];
}

export function scanInAddress() {
  try {
    return decodeURIComponent(/^#\/scans\/([^/]+)\/?$/.exec(location.hash)?.[1] ?? "");
  } catch {
    return "";
  }
}

export function open(...ids) {
  location.hash = addressOf(...ids);
}
