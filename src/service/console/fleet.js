// Replicas and their workers.

import { badge, byId, counted, el, fill, keyName, localTime, muted, nameList, note, userText } from "./dom.js";

/** @import { Fleet, Replica, Worker } from "./api.js" */

let drawn = "";
let drawnDoubts = "";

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

/** @param {Replica[]} replicas */
export function drawFleet(replicas) {
  // A heartbeat alone is no reason to draw again, and so to clear what someone has selected.
  const gist = JSON.stringify(replicas.map((it) => ({ ...it, lastSeen: it.state === "gone" && it.lastSeen })));
  if (gist === drawn) return;
  drawn = gist;

  const live = replicas.filter((it) => it.state !== "gone");
  const workers = live.flatMap((it) => it.workers ?? []).filter((it) => it.state !== "gone");
  const states = [...live, ...workers].map((it) => it.state);
  const current = (/** @type {{ state: string }[]} */ all) => all.filter((it) => it.state === "current").length;
  const summary = byId("fleet-summary", HTMLElement);
  summary.className = `note ${["drifted", "refusing", "behind", "current"].find((it) => states.includes(it)) ?? "gone"}`;
  summary.textContent =
    live.length === 0
      ? "No replica is alive"
      : `${current(workers)} of ${counted(workers.length, "worker")} current\n${current(live)} of ${counted(live.length, "replica")} current`;

  // Only lasting trouble moves a replica up, so that the list holds still while a change spreads.
  const rank = (/** @type {Replica} */ it) => (it.state === "drifted" ? 0 : it.state === "gone" ? 2 : 1);
  fill(byId("replica-list", HTMLElement), replicas.toSorted((a, b) => rank(a) - rank(b)).map(replicaItem));
}

/** @param {Replica} replica */
function replicaItem({ id, state, unknown, workers, drift, driftCount, problem, lastSeen }) {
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
    unknown !== null && muted(userText(unknown)),
    state === "drifted" && note("drifted", "Differs from the service", keys.length > 0 && " in ", ...keys, more),
    problem !== null && note("failure", userText(problem)),
    state === "gone" && muted(`Last seen ${localTime(lastSeen)}`),
    workers === null && muted("An upstream replica; its workers are unknown"),
    state !== "gone" && workers?.length === 0 && muted("No worker reports to it"),
    el("ul", {}, ...(workers ?? []).map(workerItem)),
  );
}

/** @param {Worker} worker */
function workerItem({ pid, program, state, unknown, problem, refused }) {
  return el(
    "li",
    { className: `worker ${state}` },
    el(
      "div",
      { className: "line" },
      userText(pid === 0 ? "unnamed" : `${program} · pid ${pid}`),
      el("span", { className: "state" }, unknown === null ? state : "not known"),
    ),
    pid === 0 && unknown !== null && muted(userText(unknown)),
    problem !== null && note("failure", userText(problem)),
    ...refused.map(({ key, reason }) => note("refusing", keyName(key), ": ", userText(reason))),
  );
}
