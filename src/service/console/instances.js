// The service's own instances.

import { badge, byId, el, fill, note, userText } from "./dom.js";

/** @import { Fleet, Instance } from "./api.js" */

const TONES = new Map([
  ["leader", "current"],
  ["standby", "override"],
  ["alone", "behind"],
]);

let drawn = "";

/** @param {Fleet} fleet */
export function drawInstances({ instances, serviceWarnings }) {
  const gist = JSON.stringify([instances, serviceWarnings]);
  if (gist === drawn) return;
  drawn = gist;
  fill(byId("instance-list", HTMLElement), [
    ...instances.map(instanceItem),
    ...serviceWarnings.map((warning) => el("li", { className: "instance" }, note("behind", userText(warning)))),
  ]);
}

/** @param {Instance} instance */
function instanceItem({ host, address, role, problem }) {
  return el(
    "li",
    { className: "instance" },
    el("div", { className: "line" }, userText(`${address} on ${host}`), badge(TONES.get(role) ?? "gone", role)),
    problem !== null && note("failure", userText(problem)),
  );
}
