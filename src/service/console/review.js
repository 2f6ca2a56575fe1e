// The dialog through which every change goes: nothing is sent before its verdict and diff are shown.

import { ApiError, latest, scoped } from "./api.js";
import { ASKING_AGAIN, confirm, tellOfFailure, tellOfLostAnswer } from "./confirmation.js";
import { diffTable } from "./diff.js";
import { byId, counted, el, fill, muted, note, userText } from "./dom.js";
import { write } from "./writes.js";

/** @import { Fleet, Query, Result } from "./api.js" */
/** @import { Child } from "./dom.js" */
/**
 * @typedef {object} Proposal
 * @property {Child[]} title
 * @property {Child[]} fields
 * @property {string} action The label of the button that sends it.
 * @property {string} path
 * @property {() => string} [method]
 * @property {() => Query} [query] For a trial, or for only some replicas.
 * @property {() => unknown} body Null while there is nothing to send.
 * @property {number} revision The revision that was on the screen when the change was begun.
 */
/**
 * @typedef {object} Preview
 * @property {unknown} approved The body, if its verdict lets it be sent; otherwise null.
 * @property {Child[]} verdict
 * @property {Child[]} details
 */

const CHANGES_SHOWN = 200;
const TYPING_PAUSE_MS = 150;

const dialog = byId("review", HTMLDialogElement);
const fields = byId("review-fields", HTMLElement);
const message = byId("review-message", HTMLInputElement);
const preview = byId("preview", HTMLElement);
const verdictBox = byId("verdict", HTMLElement);
const sendButton = byId("review-send", HTMLButtonElement);

/** @type {Proposal | null} */
let proposal = null;
/** What Apply sends: the very body whose verdict is on the screen. */
let approved = /** @type {unknown} */ (null);
/** Counts edits, so that a verdict on what was there before an edit approves nothing. */
let edits = 0;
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
  edits++;
  show({ approved: null, verdict: [muted("Checking…")], details: [] });
  dialog.showModal();
  void check();
}

/** @param {Preview} shown */
function show(shown) {
  approve(shown.approved);
  fill(verdictBox, shown.verdict);
  fill(preview, shown.details);
}

/** @param {unknown} body */
function approve(body) {
  approved = body;
  sendButton.disabled = body === null;
}

/**
 * @param {Proposal} proposed
 * @param {unknown} body
 * @param {Query} more
 * @returns {import("./api.js").Options}
 */
function optionsFor({ method, query, revision }, body, more) {
  return { method: method?.(), body, query: { ...more, ...query?.(), ifUnchangedSince: revision } };
}

const check = latest(
  async () => {
    const editsBefore = edits;
    const body = proposal?.body() ?? null;
    /** @type {Preview} */
    let shown = { approved: null, verdict: [muted("Nothing is edited yet.")], details: [] };
    if (proposal && body !== null) {
      /** @type {Promise<Result>} */
      const tried = scoped(proposal.path, optionsFor(proposal, body, { dryRun: true }));
      shown = await tried.then((result) => previewOf(result, body), refusal);
    }
    return { shown, editsBefore };
  },
  ({ shown, editsBefore }) => editsBefore === edits && show(shown),
);

/**
 * @param {Result} result
 * @param {unknown} body
 * @returns {Preview}
 */
function previewOf({ problems, warnings, changes }, body) {
  const others = warnings.filter((warning) => !problems.includes(warning));
  const hints = others.map((warning) => note("partial-success", userText(warning)));
  if (problems.length > 0) {
    return { approved: null, verdict: problems.map((problem) => note("failure", userText(problem))), details: hints };
  }
  if (changes.length === 0) return { approved: null, verdict: [muted("This would change nothing.")], details: hints };
  const valid = `Valid. This changes ${counted(changes.length, "value")}`;
  const rest = changes.length - CHANGES_SHOWN;
  return {
    approved: body,
    verdict: [
      hints.length > 0
        ? note("partial-success", `${valid}, with ${counted(hints.length, "warning")}.`)
        : note("success", `${valid}.`),
    ],
    details: [...hints, diffTable(changes.slice(0, CHANGES_SHOWN)), rest > 0 && muted(`and ${rest} more`)],
  };
}

/**
 * @param {unknown} error
 * @param {boolean} mayBeMade
 * @returns {Preview}
 */
function refusal(error, mayBeMade = false) {
  if (!(error instanceof ApiError)) throw error;
  const isStale = error.code === "precondition-failed";
  const doubt = mayBeMade && "The change may have been made, so look at the history: ";
  const again = el(
    "button",
    { type: "button", onclick: isStale ? rebase : check },
    isStale ? "Compare with the latest config" : "Check again",
  );
  return {
    approved: null,
    verdict: [note("failure", isStale ? "Nothing was sent: " : doubt, userText(error.message)), again],
    details: [],
  };
}

async function rebase() {
  /** @type {Fleet | null} */
  const fleet = await scoped("/fleet").catch(() => null);
  if (proposal && fleet) proposal.revision = fleet.revision;
  message.focus();
  await check();
}

async function send() {
  const body = approved;
  const sent = proposal;
  if (!sent || body === null) return;
  approve(null);
  // The dialog may be closed, or show another edit, by the time the answer comes.
  const isStillShown = () => dialog.open && proposal === sent;
  const onLost = () => {
    if (isStillShown()) show({ approved: null, verdict: [muted(ASKING_AGAIN)], details: [] });
    else tellOfLostAnswer();
  };
  try {
    confirm(await write(sent.path, optionsFor(sent, body, { message: message.value, author: "console" }), onLost));
    if (isStillShown()) dialog.close();
    dispatchEvent(new Event("changed"));
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (isStillShown()) show(refusal(error, error.isEffectUnknown));
    else tellOfFailure(error);
  }
}

fields.addEventListener("input", () => {
  edits++;
  approve(null);
  clearTimeout(timer);
  timer = setTimeout(check, TYPING_PAUSE_MS);
});
byId("review-form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  void send();
});
byId("review-diff", HTMLButtonElement).addEventListener("click", () => preview.scrollIntoView());
byId("review-cancel", HTMLButtonElement).addEventListener("click", () => dialog.close());
// The button that opened the dialog may have been drawn anew since.
dialog.addEventListener("close", () => document.getElementById(opener)?.focus());
