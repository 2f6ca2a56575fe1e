// A control for each kind of rule. None judges a value, or reads it as anything but the text that was
// typed: a browser's number input would turn 1,5 into 15.

import { el } from "./dom.js";

/** @import { Field, Rule } from "./api.js" */
/** @typedef {{ element: HTMLElement, read: () => string }} Control */

/**
 * @param {string} label
 * @param {HTMLElement} input
 */
export function field(label, input) {
  return el("label", { className: "field" }, label, input);
}

/** @param {Rule} rule */
export function describeRule({ type, min = null, max = null, values = [], schema, summary }) {
  const range =
    min !== null && max !== null ? ` ${min} to ${max}` : min !== null ? ` ≥ ${min}` : max !== null ? ` ≤ ${max}` : "";
  /** @type {Record<string, string | undefined>} */
  const words = {
    bool: "true or false",
    int: `integer${range}`,
    float: `number${range}`,
    enum: `one of ${values.join(", ")}`,
    string_list: "list of strings",
    datetime: "time in UTC, as 2026-03-14T09:26:53Z",
    non_empty_string: "text, not empty",
    object: schema,
    custom: summary,
  };
  return words[type] ?? "text";
}

/**
 * Where a special control could not show `text` exactly, a plain one takes its place.
 * @param {Rule} rule
 * @param {string} text
 * @returns {Control}
 */
export function controlFor(rule, text) {
  if (rule.type === "bool") return choice(["true", "false"], text);
  if (rule.type === "enum") return choice(rule.values ?? [], text);
  const isLong = rule.type === "object" || text.includes("\n");
  const plain = () => single("Value", isLong ? el("textarea", { value: text, rows: 5 }) : textInput(text));
  return (rule.type === "string_list" ? list(text) : null) ?? plain();
}

/**
 * For one field of a structured value.
 * @param {Field} declared
 * @param {string | null} text Null where there is no one value to show.
 * @returns {{ element: HTMLElement, read: () => string, isEdited: () => boolean }}
 */
export function fieldControl({ name, type, description }, text) {
  const input =
    type === "bool"
      ? el("input", { type: "checkbox", checked: text === "true", indeterminate: text === null })
      : textInput(text ?? "");
  let isTouched = false;
  input.addEventListener("input", () => (isTouched = true));
  const label = type === "bool" ? el("label", { className: "check" }, input, name) : field(name, input);
  const about = description
    ? el("p", { className: "muted", id: `about:${encodeURIComponent(name)}` }, description)
    : null;
  if (about) input.setAttribute("aria-describedby", about.id);
  const read = () => (type !== "bool" ? input.value : input.indeterminate ? "" : `${input.checked}`);
  return { element: el("div", {}, label, about), read, isEdited: () => isTouched && (text !== null || read() !== "") };
}

/** @param {string} value */
function textInput(value) {
  return el("input", { value, autocomplete: "off", autocapitalize: "none", spellcheck: false });
}

/**
 * @param {string} label
 * @param {HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement} input
 * @param {(value: string) => string} toText
 * @returns {Control}
 */
function single(label, input, toText = (value) => value) {
  return { element: field(label, input), read: () => toText(input.value) };
}

/**
 * @param {string[]} values
 * @param {string} text
 */
function choice(values, text) {
  const offered = values.includes(text) ? values : [text, ...values];
  return single("Value", el("select", {}, ...offered.map((value) => new Option(value, value, false, value === text))));
}

/** @param {string} text */
function parsed(text) {
  try {
    return /** @type {unknown} */ (JSON.parse(text));
  } catch {
    return null;
  }
}

/** @param {string} text */
function list(text) {
  const items = parsed(text || "[]");
  if (!Array.isArray(items) || items.some((item) => item === "" || /[\r\n]/.test(item))) return null;
  const input = el("textarea", { value: items.join("\n"), rows: 4, spellcheck: false });
  return single("Values, one on each line", input, (lines) => JSON.stringify(lines.split("\n").filter(Boolean)));
}
