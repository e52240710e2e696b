// The start page: run the demo, open a file, or copy a first request.

import { open } from "./address.js";
import { requestJson } from "./api.js";
import { fromTemplate, parts, setText } from "./dom.js";
import { action } from "./notices.js";

export function welcomeView({ tokenRequired }) {
  const root = fromTemplate("welcome");
  const { demo, choose, example, copy } = parts(root);
  document.title = "sblmri";
  demo.onclick = action(async () => {
    // Without this address, the page would open whichever of the demo's streams appears first.
    history.replaceState(null, "", "#/start");
    const ready = { disabled: false, textContent: demo.textContent };
    Object.assign(demo, { disabled: true, textContent: "Simulating the scan…" });
    const scan = await requestJson("v1/internal/demo", { method: "POST", patience: null }).finally(() => Object.assign(demo, ready));
    open(scan.sessions[0].id);
  });
  choose.onclick = () => document.getElementById("open-file").click();
  setText(example, firstRequest(new URL("v1/sessions", location.href).href, tokenRequired));
  copy.onclick = async () => {
    getSelection().selectAllChildren(example);
    // The clipboard interface is missing on plain HTTP, except on this machine.
    const copied = await navigator.clipboard?.writeText(example.textContent).then(() => true, () => false);
    setText(copy, copied || document.execCommand("copy") ? "Copied" : "Selected");
    setTimeout(() => setText(copy, "Copy"), 2000);
  };
  return root;
}

function firstRequest(sessions, tokenRequired) {
  const headers = `-H 'Content-Type: application/json'${tokenRequired ? ' -H "Authorization: Bearer $SBLMRI_TOKEN"' : ""}`;
  return [
    `id=$(curl -s '${sessions}' ${headers} \\`,
    `  -d '{"name": "First request", "shape": [4, 4], "operator": "cartesian"}' \\`,
    `  | sed -E 's/.*"id": ?"([^"]+)".*/\\1/')`,
    `curl -s "${sessions}/$id/frames" ${headers} \\`,
    `  -d '{"kspace": [[0, 0, 1, 0], [1, 2, 8, 2], [0, 0, 1, 0]], "lines": [1, 2, 3]}'`,
  ].join("\n");
}
