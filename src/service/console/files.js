// Exporting the overrides, applying a patch file, and trying a baseline.

import { ApiError, call, scoped, session } from "./api.js";
import { byId, el, fill, muted, note, userText } from "./dom.js";
import { review } from "./review.js";
import { trialChoice } from "./trial_choice.js";

/** @import { Fleet } from "./api.js" */

const patchFile = byId("patch-file", HTMLInputElement);
const baselineFile = byId("baseline-file", HTMLInputElement);

export async function loadFiles() {
  patchFile.disabled = !session.mayWrite;
}

/**
 * Copies the chosen file, so that what is sent is what was reviewed, and lets it be chosen again.
 * @param {HTMLInputElement} input
 */
async function takeFile(input) {
  const file = input.files?.[0];
  const copy = file && new File([await file.arrayBuffer()], file.name);
  input.value = "";
  return copy;
}

async function exportOverrides() {
  const text = `${JSON.stringify(await scoped("/export"), null, 2)}\n`;
  const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
  el("a", { href, download: `${session.workspace || "overrides"}.json` }).click();
  URL.revokeObjectURL(href);
}

async function applyFile() {
  const file = await takeFile(patchFile);
  if (!file) return;
  /** @type {Fleet} */
  const { revision } = await scoped("/fleet");
  const trial = trialChoice();
  const prune = el("input", { type: "checkbox", oninput: () => trial.allow(!prune.checked) });
  review({
    title: ["Apply ", userText(file.name)],
    fields: [
      el("label", { className: "check" }, prune, "Also delete each lasting override that the file lacks"),
      trial.element,
    ],
    action: "Apply",
    path: "/config",
    method: () => (prune.checked ? "PUT" : "PATCH"),
    query: trial.query,
    body: () => file,
    revision,
  });
}

async function checkBaseline() {
  const file = await takeFile(baselineFile);
  if (!file) return;
  /** @type {{ errors: string[], warnings: string[] }} */
  const { errors, warnings } = await call("/baseline-check", { body: file }).catch((/** @type {unknown} */ error) => {
    if (!(error instanceof ApiError) || error.status !== 400) throw error;
    return { errors: [error.message], warnings: [] };
  });
  fill(byId("baseline-verdict", HTMLElement), [
    muted(userText(file.name)),
    errors.length === 0 && note("success", "A replica would start with this baseline."),
    ...errors.map((error) => note("failure", userText(error))),
    ...warnings.map((warning) => note("partial-success", userText(warning))),
  ]);
}

byId("export", HTMLButtonElement).addEventListener("click", exportOverrides);
patchFile.addEventListener("change", applyFile);
baselineFile.addEventListener("change", checkBaseline);
