// Replicas and their workers.

import {
  badge,
  byId,
  counted,
  el,
  fill,
  keyName,
  localTime,
  muted,
  nameList,
  note,
  perSecond,
  userText,
} from "./dom.js";

/** @import { Fleet, Incident, Replica, Worker } from "./api.js" */

const labelFilter = byId("fleet-label", HTMLSelectElement);

let drawn = "";
let drawnLabels = "";
let drawnDoubts = "";
/** @type {Map<number, HTMLElement>} The line with each replica's rate, by its place in the fleet. */
let rates = new Map();

/**
 * Says, above every view, why the values in it may not be all that runs.
 * @param {Fleet} fleet
 */
export function drawDoubts({ replicas, baselineWarnings }) {
  const differs = (/** @type {{ state: string }} */ { state }) => state === "drifted" || state === "refusing";
  const ids = replicas.filter((replica) => differs(replica) || replica.workers?.some(differs)).map(({ id }) => id);
  const gist = JSON.stringify([ids, baselineWarnings]);
  if (gist === drawnDoubts) return;
  drawnDoubts = gist;
  fill(byId("doubts", HTMLElement), [
    ...baselineWarnings.map((warning) => note("behind", userText(`${warning[0].toUpperCase()}${warning.slice(1)}.`))),
    ids.length > 0 &&
      note(
        "drifted",
        "Other values may run on ",
        nameList({ first: ids.slice(0, 10), count: ids.length }),
        ". See the fleet.",
      ),
  ]);
}

/** @param {Replica} replica */
function labelsOf({ labels }) {
  return Object.entries(labels).map(([name, value]) => `${name}=${value}`);
}

/**
 * A label that is chosen stays on offer, so that the list never widens by itself.
 * @param {Replica[]} replicas
 */
function offerLabels(replicas) {
  const chosen = labelFilter.value;
  const labels = [...new Set([...replicas.flatMap(labelsOf), chosen])].filter((label) => label !== "").sort();
  if (JSON.stringify(labels) === drawnLabels) return;
  drawnLabels = JSON.stringify(labels);
  byId("fleet-filter", HTMLElement).hidden = labels.length === 0;
  labelFilter.replaceChildren(new Option("Any", ""), ...labels.map((label) => new Option(label, label)));
  labelFilter.value = chosen;
}

/** @param {Replica[]} replicas */
export function drawFleet(replicas) {
  offerLabels(replicas);
  labelFilter.onchange = () => drawFleet(replicas);
  const label = labelFilter.value;
  // A heartbeat alone is no reason to draw again, and so to clear what someone has selected.
  const gist = JSON.stringify([replicas.map(newsOf), label]);
  if (gist === drawn) return showProgress(replicas);
  drawn = gist;

  const live = replicas.filter((it) => it.state !== "gone");
  const workers = live.flatMap((it) => it.workers ?? []).filter((it) => it.state !== "gone");
  const states = [...live, ...workers].map((it) => it.state);
  const current = (/** @type {{ state: string }[]} */ all) => all.filter((it) => it.state === "current").length;
  const summary = byId("fleet-summary", HTMLElement);
  const ills = illsOf(replicas);
  const worstState = ["drifted", "refusing", "behind", "current"].find((it) => states.includes(it)) ?? "gone";
  summary.className = `note ${ills.length > 0 ? "failure" : worstState}`;
  const counts =
    live.length === 0
      ? "No replica is alive"
      : `${current(workers)} of ${counted(workers.length, "worker")} current\n${current(live)} of ${counted(live.length, "replica")} current`;
  summary.textContent = ills.length > 0 ? `Not healthy: ${ills.join(", ")}\n${counts}` : counts;

  // Only lasting trouble moves a replica up, so that the list holds still while a change spreads.
  const rank = (/** @type {Replica} */ it) =>
    it.state === "drifted" || illsOf([it]).length > 0 ? 0 : it.state === "gone" ? 2 : 1;
  const ranked = replicas
    .filter((it) => label === "" || labelsOf(it).includes(label))
    .sort((a, b) => rank(a) - rank(b));
  rates = new Map(ranked.map((it) => [replicas.indexOf(it), muted()]));
  fill(byId("replica-list", HTMLElement), [
    ...ranked.map((it) => replicaItem(it, rates.get(replicas.indexOf(it)))),
    label !== "" && ranked.length === 0 && el("li", { className: "replica" }, muted("No replica has this label")),
  ]);
  showProgress(replicas);
}

/**
 * A replica without what changes at every heartbeat.
 * @param {Replica} replica
 */
function newsOf(replica) {
  return {
    ...replica,
    lastSeen: replica.state === "gone" && replica.lastSeen,
    progress: null,
    stalledMs: replica.stalledMs !== null,
    workers: replica.workers?.map((it) => ({ ...it, stalledMs: it.stalledMs !== null })),
    incidents: replica.incidents.map((it) => ({ ...it, time: null })),
  };
}

/** @param {Replica[]} replicas */
function showProgress(replicas) {
  for (const [index, line] of rates) {
    const { progress } = replicas[index];
    line.hidden = progress === null;
    line.textContent = progress === null ? "" : `Progress ${perSecond(progress)}`;
  }
}

/**
 * What a count of current workers would hide.
 * @param {Replica[]} replicas
 */
function illsOf(replicas) {
  const sum = (/** @type {number[]} */ counts) => counts.reduce((a, b) => a + b, 0);
  const stalledWorkers = (/** @type {Replica} */ it) => (it.workers ?? []).filter((w) => w.stalledMs !== null).length;
  const stalls = sum(replicas.map((it) => stalledWorkers(it) || Number(it.stalledMs !== null)));
  const incidents = replicas.flatMap((it) => it.incidents);
  const recent = (/** @type {string} */ kind) => sum(incidents.filter((it) => it.kind === kind).map((it) => it.count));
  /** @type {[number, string][]} */
  const counts = [
    [stalls, "stall"],
    [recent("death"), "recent death"],
    [recent("trouble"), "recent trouble"],
  ];
  return counts.filter(([count]) => count > 0).map(([count, noun]) => counted(count, noun));
}

/**
 * @param {Replica} replica
 * @param {HTMLElement | undefined} rate
 */
function replicaItem(replica, rate) {
  const { id, state, unknown, workers, drift, driftCount, problem, lastSeen, stalledMs, incidents, trials } = replica;
  const labels = labelsOf(replica).map((label) => el("span", { className: "badge locked" }, userText(label)));
  const keys = drift.flatMap((key, index) => [index > 0 && ", ", keyName(key)]);
  const more = driftCount > drift.length && ` and ${driftCount - drift.length} more`;
  return el(
    "li",
    { className: "replica" },
    el(
      "div",
      { className: "line" },
      el("h3", {}, userText(id)),
      unknown === null ? badge(state) : badge(state, "not known"),
    ),
    labels.length + trials.length > 0 &&
      el("p", { className: "labels" }, ...labels, ...trials.map((trial) => badge("temporary", `in trial ${trial}`))),
    unknown !== null && muted(userText(unknown)),
    state === "drifted" && note("drifted", "Differs from the service", keys.length > 0 && " in ", ...keys, more),
    problem !== null && note("failure", userText(problem)),
    rate ?? false,
    stalledMs !== null && note("failure", "All progress has stopped"),
    state === "gone" && muted(`Last seen ${localTime(lastSeen)}`),
    workers === null && muted("An upstream replica; its workers are unknown"),
    state !== "gone" && workers?.length === 0 && muted("No worker reports to it"),
    el("ul", {}, ...(workers ?? []).map(workerItem)),
    ...incidents.map(incidentNote),
  );
}

/** @param {Incident} incident */
function incidentNote({ count, worker, cause, time }) {
  const when = count > 1 ? `${count} times, last at ${localTime(time)}` : `At ${localTime(time)}`;
  const who = worker === null ? "the main process" : `${worker.program} · pid ${worker.pid}`;
  return note("failure", `${when}, `, userText(who), ": ", userText(cause));
}

/** @param {Worker} worker */
function workerItem({ pid, program, state, unknown, problem, refused, stalledMs }) {
  const label = unknown === null ? state : "not known";
  return el(
    "li",
    { className: `worker ${stalledMs === null ? state : "failure"}` },
    el(
      "div",
      { className: "line" },
      userText(pid === 0 ? "unnamed" : `${program} · pid ${pid}`),
      el("span", { className: "state" }, stalledMs === null ? label : `${label}, stalled`),
    ),
    pid === 0 && unknown !== null && muted(userText(unknown)),
    problem !== null && note("failure", userText(problem)),
    ...refused.map(({ key, reason }) => note("refusing", keyName(key), ": ", userText(reason))),
  );
}
