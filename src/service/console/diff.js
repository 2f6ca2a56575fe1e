// A table of changes: what workers read before, and what they read after.

import { code, el, keyName, localTime, muted, nameList, userText } from "./dom.js";
import { origin, valueIn, valueText } from "./readings.js";

/** @import { Change, Held, Reading } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @param {Change[]} changes */
export function diffTable(changes) {
  const heading = ["Key", "Before", "After"].map((title) => el("th", { scope: "col" }, title));
  return el(
    "table",
    { className: "diff" },
    el("thead", {}, el("tr", {}, ...heading)),
    ...changes.map((change) => el("tbody", {}, ...rows(change))),
  );
}

/** @param {Change} change */
function rows(change) {
  const { beneath, unreached, partlyReached } = change;
  const hiding = beneath && change.new.temporary;
  return [
    ...valueRows(beneath ?? change),
    hiding &&
      hiding.replicas?.count !== 0 &&
      remark(
        "Hidden",
        hiding.replicas && " on ",
        hiding.replicas && nameList(hiding.replicas),
        ` until ${localTime(hiding.until)} by the temporary override `,
        code(hiding.value, 300),
      ),
    unreached && remark("Does not reach sensors with a value of their own: ", nameList(unreached)),
    partlyReached &&
      remark("Does not reach these on replicas whose baseline gives them a value: ", nameList(partlyReached)),
  ];
}

/** @param {Change} change */
function valueRows(change) {
  const { sensor, before, after } = change;
  const fields = [...after, ...before].flatMap((reading) => reading.fields ?? []);
  /** @type {(reading: Reading) => HTMLElement} */
  const line = (reading) =>
    el(
      "p",
      {},
      fields.length === 0 && reading.layer !== null && valueText(reading, null),
      " ",
      origin(reading, sensor),
    );
  /** @type {(readings: Reading[], held: Held) => Child[]} */
  const side = (readings, { temporary, value }) => {
    const lines = readings.map(line);
    if (!temporary) return lines;
    const until = `until ${localTime(temporary.until)}`;
    if (!temporary.replicas)
      return [...lines, muted(until, value !== null && ", then ", value !== null && code(value))];
    if (temporary.replicas.count === 0)
      return [...lines, muted(code(temporary.value, 300), " is held back for a later stage")];
    const [inside, ...outside] = lines;
    return [inside, muted(`${until}, and elsewhere:`), ...outside];
  };
  const changed = [...new Set(fields.map(({ name }) => name))].filter(
    (name) => new Set([...before, ...after].map((reading) => valueIn(reading, name))).size > 1,
  );
  return [
    row("", keyName(change), side(before, change.old), side(after, change.new)),
    ...changed.map((name) => row("part", userText(name), fieldValues(before, name), fieldValues(after, name))),
    fields.length > 0 && changed.length === 0 && remark("Every field stays as it is."),
  ];
}

/**
 * @param {Reading[]} readings
 * @param {string} name
 */
function fieldValues(readings, name) {
  if (new Set(readings.map((reading) => valueIn(reading, name))).size === 1) return [valueText(readings[0], name)];
  return readings.map((reading) =>
    el("p", {}, valueText(reading, name), reading.replicas && " on ", reading.replicas && nameList(reading.replicas)),
  );
}

/**
 * @param {string} className
 * @param {Child} title
 * @param {Child[]} before
 * @param {Child[]} after
 */
function row(className, title, before, after) {
  return el(
    "tr",
    { className },
    el("th", { scope: "row" }, title),
    el("td", { className: "old" }, ...before),
    el("td", { className: "new" }, ...after),
  );
}

/** @param {...Child} children */
function remark(...children) {
  return el("tr", { className: "part" }, el("td", { colSpan: 3, className: "muted" }, ...children));
}
