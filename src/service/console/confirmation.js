// Saying that a change was stored, and then how far it has spread.

import { ApiError, scoped } from "./api.js";
import { byId, counted } from "./dom.js";

/** @import { Result, Rollout } from "./api.js" */

const SHOWN_WHEN_APPLIED_MS = 8000;

const box = byId("confirmation", HTMLElement);
const text = byId("confirmation-text", HTMLElement);

/** The last change from this page, until nothing more is to be said of it. */
let followed = /** @type {{ name: string, reference: string } | null} */ (null);
let timer = 0;

/** @param {Result} result */
export function confirm({ revision, reference, trial }) {
  const name = trial?.state === "running" ? `Revision ${revision}, on trial,` : `Revision ${revision}`;
  followed = reference === null ? null : { name, reference };
  say("override", reference === null ? "There was nothing to change." : `${name} is stored.`);
}

export const ASKING_AGAIN = "No clear answer came. Asking what became of the change…";

export function tellOfLostAnswer() {
  followed = null;
  say("behind", ASKING_AGAIN);
}

/** @param {ApiError} error */
export function tellOfFailure(error) {
  followed = null;
  const what = error.isEffectUnknown ? "may have been made, so look at the history" : "was not made";
  say("failure", `Your last change ${what}: ${error.message}`);
}

export function dismissConfirmation() {
  followed = null;
  say("", "");
}

/**
 * @param {string} tone
 * @param {string} words
 */
function say(tone, words) {
  clearTimeout(timer);
  box.className = tone;
  // Setting the same text again would have a screen reader repeat it.
  if (text.textContent !== words) text.textContent = words;
}

export async function updateConfirmation() {
  const change = followed;
  if (!change) return;
  /** @type {Rollout} */
  let rollout;
  try {
    rollout = await scoped(`/updates/${encodeURIComponent(change.reference)}`);
  } catch (error) {
    // The banner tells of the service's troubles, and the change stays stored.
    if (error instanceof ApiError) return;
    throw error;
  }
  if (followed !== change) return;
  const current = rollout.replicas.filter((replica) => replica.state === "current").length;
  const progress = `${rollout.workersApplied} of ${counted(rollout.workers, "worker")}, ${current} of ${counted(rollout.replicas.length, "replica")}`;
  const revision = change.name;
  if (rollout.state === "applied") {
    followed = null;
    if (rollout.gone.length > 0) {
      const gone = counted(rollout.gone.length, "replica");
      return say(
        "behind",
        `${revision} is applied: ${progress}. Workers of ${gone} that went away may still run without it.`,
      );
    }
    say("success", `${revision} is applied: ${progress}.`);
    timer = setTimeout(dismissConfirmation, SHOWN_WHEN_APPLIED_MS);
  } else if (rollout.state === "refused") {
    say("failure", `${revision} is stored, but some refuse it. It has reached ${progress}.`);
  } else if (rollout.state === "pending") {
    say("behind", `${revision} is stored, and has reached ${progress}.`);
  } else {
    say("behind", `${revision} is stored. No replica is alive; each gets it when it starts.`);
  }
}

byId("confirmation-close", HTMLButtonElement).addEventListener("click", dismissConfirmation);
