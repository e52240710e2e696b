// Signing in. The token goes to the server once, in a request's body; the cookie that comes back is closed to scripts.

import { request, requestJson } from "./api.js";
import { fromTemplate, parts, setText } from "./dom.js";
import { reportConnection } from "./notices.js";
import { sleep } from "./timing.js";

const PATH = "v1/sign-in";

/** Resolves to { required, signed_in } once the server answers. */
export async function askAccess() {
  for (;;) {
    try {
      const access = await requestJson(PATH);
      reportConnection(true);
      return access;
    } catch {
      await sleep(1000);
    }
  }
}

/** Shows the form in `container`, and resolves when the server has accepted a token. */
export function signIn(container) {
  const form = fromTemplate("sign-in");
  const { token, problem } = parts(form);
  document.title = "Sign in · sblmri";
  container.replaceChildren(form);
  token.focus();
  return new Promise((resolve) => {
    form.onsubmit = async (event) => {
      event.preventDefault();
      try {
        await request(PATH, { json: { token: token.value.trim() } });
        if ((await askAccess()).signed_in) return resolve();
        setText(problem, "The token is right, but this browser did not keep the cookie. Allow cookies for this site.");
      } catch (error) {
        setText(problem, error.status === 401 ? "That is not this server's token." : error.message);
        token.select();
      }
    };
  });
}

export const signOut = () => request(PATH, { method: "DELETE" });
