// A small plot of readings against their bound.

import { el, muted } from "./dom.js";

/** @import { Point } from "./api.js" */
/** @import { Child } from "./dom.js" */

const WIDTH = 240;
const HEIGHT = 48;
const MARGIN = 4;

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** @param {number} number */
function short(number) {
  return Math.abs(number) === Number.MAX_VALUE ? `${number < 0 ? "-" : ""}∞` : `${Number(number.toPrecision(4))}`;
}

/**
 * @param {Child} title
 * @param {Point[]} points
 * @param {string} unit
 */
export function plot(title, points, unit = "") {
  const last = points.at(-1);
  const bound = last?.bound ?? null;
  const words =
    !last || last.value === null
      ? "No reading"
      : `${short(last.value)}${unit}${bound === null ? "" : `, against ${short(bound)}${unit}`}`;
  return el(
    "figure",
    { className: "plot" },
    el("figcaption", {}, title),
    last && drawing(points, last.ms),
    muted(words),
  );
}

/**
 * @param {Point[]} points
 * @param {number} lastMs
 */
function drawing(points, lastMs) {
  // Zero is always in view, so that a small change looks small.
  const numbers = points.flatMap(({ value, bound }) => [value ?? 0, bound ?? 0]).filter((it) => Math.abs(it) < 1e300);
  const [low, high] = [Math.min(0, ...numbers), Math.max(0, ...numbers)];
  const x = (/** @type {number} */ ms) => MARGIN + ((WIDTH - 2 * MARGIN) * ms) / (lastMs || 1);
  const y = (/** @type {number} */ number) =>
    HEIGHT - MARGIN - (HEIGHT - 2 * MARGIN) * Math.min(1, Math.max(0, (number - low) / (high - low || 1)));
  /** It breaks off where there was no reading. A point with no neighbour is a dot. */
  const line = (/** @type {"value" | "bound"} */ name) => {
    const steps = points.map((point, index) => {
      const number = point[name];
      if (number === null) return "";
      const place = `${x(point.ms).toFixed(1)} ${y(number).toFixed(1)}`;
      return (points[index - 1]?.[name] ?? null) === null ? `M${place}h0` : `L${place}`;
    });
    return shape("path", { class: name, d: steps.join("") });
  };
  const picture = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" });
  picture.append(line("bound"), line("value"));
  return picture;
}
