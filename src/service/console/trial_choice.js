// The part of the dialog in which a change is put on trial.

import { field } from "./controls.js";
import { el, muted } from "./dom.js";

/** @import { Query } from "./api.js" */

/** @type {[string, number][]} */
const DURATIONS = [
  ["No trial", 0],
  ["30 seconds", 30],
  ["2 minutes", 120],
  ["10 minutes", 600],
  ["1 hour", 3600],
];

/** @param {HTMLTextAreaElement} area */
function linesOf(area) {
  return area.value.split("\n").filter((line) => line.trim() !== "");
}

/** `query` is empty while no trial is chosen. */
export function trialChoice() {
  const seconds = el("select", {}, ...DURATIONS.map(([label, value]) => new Option(label, `${value}`)));
  const stages = el("textarea", { rows: 3, spellcheck: false });
  const stageBy = el("select", {}, new Option("Replicas", "replica"), new Option("Sensors", "sensor"));
  const guards = el("textarea", { rows: 4, spellcheck: false });
  const stallAfter = el("input", { type: "text", inputMode: "numeric", autocomplete: "off" });
  const minProgress = el("input", { type: "text", inputMode: "numeric", autocomplete: "off" });
  const terms = el(
    "div",
    { className: "fields", hidden: true },
    el(
      "div",
      {},
      field("Stages, one on each line", stages),
      muted("As in ring=canary, 3 or 25%. Each lasts for that time, and a last one is for all."),
    ),
    field("Stages are made of", stageBy),
    el(
      "div",
      {},
      field("Guards, one on each line", guards),
      muted("A query of Prometheus with a bound, as in QUERY >= 0.5 or QUERY <= 120%."),
    ),
    field("A worker has stalled after this many seconds", stallAfter),
    field("Least progress, in percent of what it was", minProgress),
  );
  const isChosen = () => !seconds.disabled && seconds.value !== "0";
  seconds.addEventListener("input", () => (terms.hidden = !isChosen()));
  /** @returns {Query} */
  const query = () => {
    if (!isChosen()) return {};
    const stage = linesOf(stages);
    return {
      trialMs: Number(seconds.value) * 1000,
      stage,
      stageBy: stage.length > 0 ? stageBy.value : null,
      guard: linesOf(guards),
      stallAfterMs: stallAfter.value.trim() && Math.round(Number(stallAfter.value) * 1000),
      minProgressPercent: minProgress.value.replace("%", "").trim(),
    };
  };
  /** @param {boolean} isPossible */
  const allow = (isPossible) => {
    seconds.disabled = !isPossible;
    terms.hidden = !isChosen();
  };
  return {
    element: el("div", { className: "fields" }, field("Try it first for", seconds), terms),
    isChosen,
    query,
    allow,
  };
}
