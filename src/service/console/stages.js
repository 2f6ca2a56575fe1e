// A trial as a row of stages.

import { badge, el, muted, nameList, userText } from "./dom.js";
import { countdown, timeSpan } from "./readings.js";

/** @import { Stage, Trial } from "./api.js" */

/** @param {Trial} trial */
export function stageRow(trial) {
  const stages = trial.stages.map((stage, index) => stageItem(trial, stage, index + 1));
  // Its clock would be read out every second.
  return el("ol", { className: "stages", ariaLabel: `Stages of trial ${trial.id}`, ariaLive: "off" }, ...stages);
}

/**
 * @param {Trial} trial
 * @param {Stage} stage
 * @param {number} number
 */
function stageItem(trial, { select, replicas, sensors, due }, number) {
  const [tone, label] = standing(trial, number);
  const isRunning = trial.state === "running" && number === trial.stage;
  const reached = sensors ?? replicas;
  return el(
    "li",
    { className: tone, ariaCurrent: isRunning ? "step" : null },
    el("strong", {}, title(select)),
    badge(tone, label),
    reached !== null && muted(nameList(reached)),
    isRunning && due !== null && muted(countdown(due)),
    isRunning && trial.pausedWithMs !== null && muted(`${timeSpan(trial.pausedWithMs)} left`),
  );
}

/** @param {string | null} select */
function title(select) {
  if (select === null) return "All";
  return /^\d+$/.test(select) ? `Any ${select}` : userText(select);
}

/**
 * @param {Trial} trial
 * @param {number} number
 * @returns {[string, string]} A tone, and a word.
 */
function standing({ state, stage, pausedWithMs }, number) {
  if (number < stage) return ["current", "done"];
  if (number > stage) return ["gone", { running: "to come", kept: "skipped" }[state] ?? "not reached"];
  if (state === "running") return ["behind", pausedWithMs === null ? "now" : "paused"];
  return state === "kept" ? ["current", "done"] : ["failure", "stopped"];
}
