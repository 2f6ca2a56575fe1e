// Building the page. Text only ever goes in as text nodes; the content security policy forbids the rest.

/** @import { Address, Names } from "./api.js" */
/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...present(children));
  return element;
}

/** @param {Child[]} children */
function present(children) {
  return children.filter((child) => child !== null && child !== undefined && child !== false);
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function byId(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`the page has no ${type.name} #${id}`);
  return element;
}

/**
 * Replaces the children. The focus stays on the element with the same id, so that a refresh does
 * not throw someone at the keyboard back to the top.
 * @param {HTMLElement} parent
 * @param {Child[]} children
 */
export function fill(parent, children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement?.id : undefined;
  parent.replaceChildren(...present(children));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

/**
 * A user's text, with what cannot be seen spelt out, and unable to reorder the text around it.
 * @param {string} text
 * @param {number} longest
 */
export function userText(text, longest = 2000) {
  const shown = text.length > longest ? `${text.slice(0, longest)}…` : text;
  const visible = shown.replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);
  // JSON has no spaces to wrap at.
  return el("bdi", {}, ...visible.split(/(?<=,)/).flatMap((part) => [part, el("wbr")]));
}

/**
 * The text in quotes where its ends could not be seen.
 * @param {string} text
 */
export function delimited(text) {
  return text === "" || text.trim() !== text ? `"${text}"` : text;
}

/**
 * @param {string} text
 * @param {number} [longest]
 */
export function code(text, longest) {
  return el("code", {}, userText(delimited(text), longest));
}

/**
 * @param {string} tone
 * @param {string} text
 */
export function badge(tone, text = tone) {
  return el("span", { className: `badge ${tone}` }, text);
}

/**
 * @param {string} tone
 * @param {...Child} children
 */
export function note(tone, ...children) {
  return el("p", { className: `note ${tone}` }, ...children);
}

/** @param {...Child} children */
export function muted(...children) {
  return el("p", { className: "muted" }, ...children);
}

/** @param {Address} key */
export function keyName({ sensor, name }) {
  return el("span", {}, sensor !== null && userText(delimited(sensor), 200), sensor !== null && " / ", code(name));
}

/** @param {string} time */
export function localTime(time) {
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {Names} names */
export function nameList({ first, count }) {
  const names = first.flatMap((name, index) => [index > 0 && ", ", userText(delimited(name), 200)]);
  return el("span", {}, ...names, count > first.length && ` and ${(count - first.length).toLocaleString("en")} more`);
}

/**
 * A rate with about three digits, as in `120/s` and `0.25/s`.
 * @param {number} rate
 */
export function perSecond(rate) {
  return `${rate.toFixed(rate >= 100 || rate === 0 ? 0 : rate >= 10 ? 1 : 2)}/s`;
}
