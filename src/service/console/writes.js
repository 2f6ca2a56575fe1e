// Sending a change so that its outcome is known: after a lost answer it is repeated under the same Idempotency-Key,
// which makes it take effect once.

import { ApiError, call, exchange, inWorkspace } from "./api.js";

/** @import { Options, Result } from "./api.js" */

/** Several times what a change of leader takes. */
const PATIENCE_MS = 30_000;
const PAUSE_MS = 500;
/**
 * An error says only that the repeat has had no effect. These the service gives only once it has found that the first
 * attempt has had none either, or they would have refused that too.
 */
const SETTLING = new Set([
  "bad-request",
  "invalid-change",
  "precondition-failed",
  "too-large",
  "conflict",
  "workspace-disabled",
  "trial-ended",
]);

/**
 * Makes a change in the chosen workspace. Its error has an unknown effect only if no repeat could tell.
 * @param {string} route
 * @param {Options} options
 * @param {() => void} onLost Called when the first answer is lost.
 * @returns {Promise<Result>}
 */
export async function write(route, options, onLost) {
  const path = inWorkspace(route);
  // `randomUUID` is only for pages that have TLS.
  const key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  try {
    return await call(path, { ...options, key });
  } catch (lost) {
    if (!(lost instanceof ApiError && lost.isEffectUnknown)) throw lost;
    onLost();
    const deadline = performance.now() + PATIENCE_MS;
    while (performance.now() < deadline) {
      await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
      try {
        // An older leader would make the change a second time.
        const { headers } = await exchange("/workspaces", {});
        if (!headers.has("mdx-idempotency")) break;
        return await call(path, { ...options, key });
      } catch (error) {
        if (!(error instanceof ApiError) || (SETTLING.has(error.code) && !error.isEffectUnknown)) throw error;
        if (error.status > 0 && error.status < 500) break;
      }
    }
    throw lost;
  }
}
