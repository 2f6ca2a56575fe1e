// Showing what workers read, and where it comes from.

import { session } from "./api.js";
import { badge, code, el, muted, nameList } from "./dom.js";

/** @import { Held, Reading } from "./api.js" */

/**
 * @param {Reading} reading
 * @param {string | null} sensor The one that reads it.
 */
export function origin({ layer, sensor: owner, replicas }, sensor) {
  const isInherited = layer !== null && layer !== "default" && owner !== sensor;
  const words = layer === null ? "baseline not known" : layer === "default" ? "built-in default" : layer;
  const tone =
    layer === null ? "behind" : isInherited || layer === "default" || layer === "baseline" ? "locked" : layer;
  return el(
    "span",
    { className: "origin" },
    badge(tone, isInherited ? `${words} of default` : words),
    replicas && el("span", { className: "muted" }, " on ", nameList(replicas)),
  );
}

/**
 * A reading's whole value, or one field of it.
 * @param {Reading} reading
 * @param {string | null} field
 */
export function valueIn(reading, field) {
  return field === null ? reading.value : (reading.fields?.find(({ name }) => name === field)?.value ?? null);
}

/**
 * @param {Reading} reading
 * @param {string | null} field
 */
export function valueText(reading, field) {
  const value = valueIn(reading, field);
  return value === null
    ? el("span", { className: "muted" }, reading.layer ? "not set" : "not known")
    : code(value, 300);
}

/**
 * A value, field by field if it has any, with its origin.
 * @param {Reading} reading
 * @param {string | null} sensor
 */
export function readingBlock(reading, sensor) {
  if (!reading.fields) {
    return el("p", {}, reading.layer !== null && valueText(reading, null), " ", origin(reading, sensor));
  }
  const fields = reading.fields.flatMap(({ name, value }) => [
    el("dt", {}, ...name.split(/(?=[A-Z])/).flatMap((word) => [word, el("wbr")])),
    el("dd", {}, code(value, 300)),
  ]);
  return el("div", {}, el("dl", {}, ...fields), origin(reading, sensor));
}

/**
 * How long a temporary override has left, and any override beneath it.
 * @param {Held | undefined} held
 */
export function timeLeft(held) {
  if (!held?.temporary) return null;
  const beneath = held.temporary.replicas ? ", otherwise the override " : ", then the override ";
  return muted(
    countdown(held.temporary.until),
    held.value !== null && beneath,
    held.value !== null && code(held.value, 300),
  );
}

/**
 * The time that is left, which keeps itself up to date.
 * @param {string} until
 */
export function countdown(until) {
  const time = el("time", { dateTime: until });
  countDown(time);
  return time;
}

/** @param {number} ms */
export function timeSpan(ms) {
  const seconds = Math.max(0, Math.ceil(ms / 1000));
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  return hours > 0 ? `${hours} h ${minutes} min` : `${minutes} min ${seconds % 60} s`;
}

/** @param {HTMLTimeElement} time */
function countDown(time) {
  time.textContent = `${timeSpan(Date.parse(time.dateTime) - Date.now() - session.skewMs)} left`;
}

setInterval(() => document.querySelectorAll("time").forEach(countDown), 1000);
