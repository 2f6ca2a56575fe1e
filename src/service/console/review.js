// The dialog through which every change goes: nothing is sent before its verdict and diff are shown.

import { ApiError, latest, scoped } from "./api.js";
import { byId, counted, diffTable, el, fill, muted, note, userText } from "./dom.js";

/** @import { Fleet, Result } from "./api.js" */
/** @import { Child } from "./dom.js" */
/**
 * @typedef {object} Proposal
 * @property {Child[]} title
 * @property {Child[]} fields
 * @property {string} action The label of the button that sends it.
 * @property {string} path
 * @property {() => unknown} body
 * @property {number} revision The revision that was on the screen when the change was begun.
 */

const PRECONDITION_FAILED = 412;
const CHANGES_SHOWN = 200;
const TYPING_PAUSE_MS = 150;

const dialog = byId("review", HTMLDialogElement);
const fields = byId("review-fields", HTMLElement);
const message = byId("review-message", HTMLInputElement);
const preview = byId("preview", HTMLElement);
const sendButton = byId("review-send", HTMLButtonElement);

/** @type {Proposal | null} */
let proposal = null;
/** The body whose verdict is on the screen, if that verdict lets it be sent. */
let approved = "";
let opener = "";
let timer = 0;

/** @param {Proposal} proposed */
export function review(proposed) {
  proposal = proposed;
  opener = document.activeElement?.id ?? "";
  fill(byId("review-title", HTMLElement), proposed.title);
  fill(fields, proposed.fields);
  sendButton.textContent = proposed.action;
  message.value = "";
  show("", [muted("Checking…")]);
  dialog.showModal();
  void check();
}

/**
 * @param {string} body
 * @param {Child[]} children
 */
function show(body, children) {
  approve(body);
  fill(preview, children);
}

/** @param {string} body */
function approve(body) {
  approved = body;
  sendButton.disabled = body === "";
}

const check = latest(
  /** @returns {Promise<[string, Child[]]>} */
  async () => {
    if (!proposal) return ["", []];
    const { path, revision } = proposal;
    const body = proposal.body();
    try {
      /** @type {Result} */
      const result = await scoped(path, { query: { dryRun: true }, body, revision });
      return [result.error === null && result.changes.length > 0 ? JSON.stringify(body) : "", verdict(result)];
    } catch (error) {
      return ["", refusal(error)];
    }
  },
  ([body, children]) => show(body, children),
);

/** @param {Result} result */
function verdict({ error, warnings, changes }) {
  const hints = warnings.map((warning) => note("partial-success", userText(warning)));
  if (error !== null) return [note("failure", userText(error)), ...hints];
  if (changes.length === 0) return [muted("This would change nothing.")];
  const rest = changes.length - CHANGES_SHOWN;
  const accepted = note("success", `Valid. This changes ${counted(changes.length, "value")}.`);
  return [accepted, ...hints, diffTable(changes.slice(0, CHANGES_SHOWN)), rest > 0 && muted(`and ${rest} more`)];
}

/** @param {unknown} error */
function refusal(error) {
  if (!(error instanceof ApiError)) throw error;
  if (error.status !== PRECONDITION_FAILED) {
    return [note("failure", userText(error.message)), el("button", { type: "button", onclick: rebase }, "Check again")];
  }
  const again = el("button", { type: "button", onclick: rebase }, "Compare with the latest config");
  return [note("failure", "The config has changed since you began this edit, so nothing was sent."), again];
}

async function rebase() {
  /** @type {Fleet | null} */
  const fleet = await scoped("/fleet").catch(() => null);
  if (proposal && fleet) proposal.revision = fleet.revision;
  message.focus();
  await check();
}

async function send() {
  if (!proposal || approved !== JSON.stringify(proposal.body())) return;
  const { path, revision } = proposal;
  approve("");
  try {
    await scoped(path, { query: { message: message.value, author: "console" }, body: proposal.body(), revision });
    dialog.close();
    dispatchEvent(new Event("changed"));
  } catch (error) {
    show("", refusal(error));
  }
}

fields.addEventListener("input", () => {
  approve("");
  clearTimeout(timer);
  timer = setTimeout(check, TYPING_PAUSE_MS);
});
byId("review-form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  void send();
});
byId("review-cancel", HTMLButtonElement).addEventListener("click", () => dialog.close());
// The button that opened the dialog may have been drawn anew since.
dialog.addEventListener("close", () => document.getElementById(opener)?.focus());
