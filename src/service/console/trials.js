// Changes on trial: choosing one, seeing how it goes, and ending it early.

import { ApiError, session } from "./api.js";
import { confirm, tellOfFailure, tellOfLostAnswer } from "./confirmation.js";
import { badge, byId, counted, el, fill, localTime, muted, nameList, note, perSecond, userText } from "./dom.js";
import { write } from "./writes.js";

/** @import { Evidence, Trial } from "./api.js" */

const LOOKS = new Map([
  ["running", ["behind", "running"]],
  ["kept", ["current", "kept"]],
  ["taken-back", ["failure", "taken back"]],
]);
/** @type {[string, number][]} */
const DURATIONS = [
  ["No trial", 0],
  ["30 seconds", 30],
  ["2 minutes", 120],
  ["10 minutes", 600],
  ["1 hour", 3600],
];

let drawn = "";

/** The choice of a trial's length, for the dialog. `trialMs` is null for none. */
export function trialChoice() {
  const seconds = el("select", {}, ...DURATIONS.map(([label, value]) => new Option(label, `${value}`)));
  return {
    select: seconds,
    element: el("label", { className: "field" }, "Try it first for", seconds),
    trialMs: () => (seconds.disabled ? null : Number(seconds.value) * 1000 || null),
  };
}

/** @param {Trial[]} trials */
export function drawTrials(trials) {
  const gist = JSON.stringify([trials, session.mayWrite]);
  if (gist === drawn) return;
  drawn = gist;
  byId("trials", HTMLElement).hidden = trials.length === 0;
  fill(byId("trial-list", HTMLElement), trials.map(trialItem));
}

/** @param {Trial} trial */
function trialItem({ id, state, keys, supersededKeys, started, due, ended, cause, evidence }) {
  const [tone, label] = LOOKS.get(state) ?? ["gone", state];
  return el(
    "li",
    { className: "replica" },
    el("div", { className: "line" }, el("h3", {}, `Trial ${id}`), badge(tone, label)),
    muted(nameList(keys)),
    supersededKeys.count > 0 && muted("Later changes have replaced ", nameList(supersededKeys)),
    cause !== null && note("failure", userText(cause.reason)),
    cause?.unproven === true && muted("No harm was seen, but nothing showed that the work went on."),
    evidence !== null && ended !== null && muted(describe(evidence, Date.parse(ended) - Date.parse(started))),
    state === "running" && muted(`It is kept at ${localTime(due)} if the work goes on.`),
    state === "running" &&
      el("div", { className: "actions" }, endButton(id, "end", "Take back"), endButton(id, "keep", "Keep now")),
  );
}

/**
 * @param {Evidence} evidence
 * @param {number} ranMs
 */
function describe({ replicas, workers, workersBefore, workersAfter, progressBefore, progressAfter }, ranMs) {
  const seconds = Math.max(1, Math.round(ranMs / 1000));
  const time = seconds < 120 ? counted(seconds, "second") : counted(Math.round(seconds / 60), "minute");
  const [before, after] = [progressBefore, progressAfter].map((it) => (it === null ? "not measured" : perSecond(it)));
  const progress =
    progressBefore === null && progressAfter === null ? "No progress reported" : `Progress ${before} → ${after}`;
  const where = `${counted(workers, "worker")} of ${counted(replicas, "replica")}`;
  return `Ran for ${time} on ${where}. Steady workers ${workersBefore} → ${workersAfter}. ${progress}.`;
}

/**
 * @param {number} id
 * @param {string} action
 * @param {string} label
 */
function endButton(id, action, label) {
  const onclick = async () => {
    try {
      confirm(
        await write(`/trials/${id}/${action}`, { method: "POST", query: { author: "console" } }, tellOfLostAnswer),
      );
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      tellOfFailure(error);
    }
    dispatchEvent(new Event("changed"));
  };
  const ariaLabel = `${label}: trial ${id}`;
  return el("button", { id: `${action}:${id}`, ariaLabel, disabled: !session.mayWrite, onclick }, label);
}
