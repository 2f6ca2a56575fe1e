// Changes on trial: seeing how each goes, and steering it.

import { ApiError, session } from "./api.js";
import { confirm, tellOfFailure, tellOfLostAnswer } from "./confirmation.js";
import { badge, byId, code, counted, el, fill, localTime, muted, nameList, note, perSecond, userText } from "./dom.js";
import { plot } from "./plot.js";
import { stageRow } from "./stages.js";
import { write } from "./writes.js";

/** @import { Evidence, Trial } from "./api.js" */

const LOOKS = new Map([
  ["running", ["behind", "running"]],
  ["kept", ["current", "kept"]],
  ["taken-back", ["failure", "taken back"]],
]);

let drawn = "";
/** @type {Map<number, HTMLElement>} Each trial's plots, by its id. */
let plots = new Map();

/** @param {Trial[]} trials */
export function drawTrials(trials) {
  // A new reading is no reason to draw all again, and so to take a button from under the pointer.
  const gist = JSON.stringify([trials.map((trial) => ({ ...trial, guards: null, progress: null })), session.mayWrite]);
  if (gist !== drawn) {
    drawn = gist;
    plots = new Map(trials.map(({ id }) => [id, el("div", { className: "plots", ariaLive: "off" })]));
    byId("trials", HTMLElement).hidden = trials.length === 0;
    fill(byId("trial-list", HTMLElement), trials.map(trialItem));
  }
  for (const trial of trials) drawPlots(trial);
}

/** @param {Trial} trial */
function drawPlots({ id, state, progress, guards }) {
  const box = plots.get(id);
  const gist = JSON.stringify([progress, guards]);
  if (!box || box.dataset.gist === gist) return;
  box.dataset.gist = gist;
  fill(box, [
    progress.length > 0 && plot("Progress, of what it was", progress, "%"),
    ...guards.flatMap(({ guard, problem, breaches, readings }) => [
      plot(code(guard), readings),
      problem !== null &&
        state === "running" &&
        note("behind", readings.at(-1)?.value === null ? "It cannot be read: " : "It is broken: ", userText(problem)),
      state === "kept" && breaches > 0 && note("behind", `It was broken in ${counted(breaches, "reading")}.`),
    ]),
  ]);
}

/** @param {Trial} trial */
function trialItem(trial) {
  const { id, state, keys, supersededKeys, started, due, ended, cause, evidence } = trial;
  const isPaused = trial.pausedWithMs !== null;
  const [tone, label] = LOOKS.get(state) ?? ["gone", state];
  return el(
    "li",
    { className: "replica" },
    el("div", { className: "line" }, el("h3", {}, `Trial ${id}`), badge(tone, isPaused ? "paused" : label)),
    muted(nameList(keys)),
    trial.stages.length > 0 && stageRow(trial),
    plots.get(id),
    supersededKeys.count > 0 && muted("Later changes have replaced ", nameList(supersededKeys)),
    cause !== null && note("failure", userText(cause.reason)),
    cause?.unproven === true && muted("No harm was seen, but nothing showed that the work went on."),
    evidence !== null && ended !== null && muted(describe(evidence, Date.parse(ended) - Date.parse(started))),
    state === "running" &&
      muted(
        isPaused
          ? "It stays in this stage, and harm still takes it back."
          : `It is kept at ${localTime(due)} if the work goes on.`,
      ),
    state === "running" &&
      el(
        "div",
        { className: "actions" },
        isPaused ? steeringButton(id, "resume", "Resume") : steeringButton(id, "pause", "Pause"),
        // It stays in the last stage, so that no other button comes under the pointer.
        Object.assign(steeringButton(id, "next", "Next stage", trial.stage), {
          disabled: !session.mayWrite || trial.stage >= trial.stages.length,
        }),
        steeringButton(id, "end", "Take back"),
        steeringButton(id, "keep", "Keep now"),
      ),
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
 * @param {number | null} from The stage that is on the screen.
 */
function steeringButton(id, action, label, from = null) {
  const onclick = async () => {
    try {
      confirm(
        await write(
          `/trials/${id}/${action}`,
          { method: "POST", query: { author: "console", from } },
          tellOfLostAnswer,
        ),
      );
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      tellOfFailure(error);
    }
    dispatchEvent(new Event("changed"));
  };
  const ariaLabel = `${label}: trial ${id}`;
  // One id for both, so that the focus stays when one takes the other's place.
  const name = action === "resume" ? "pause" : action;
  return el("button", { id: `${name}:${id}`, ariaLabel, disabled: !session.mayWrite, onclick }, label);
}
