// A control for each kind of rule. None judges a value: that is for the ladder.

import { el } from "./dom.js";

/** @import { Field, Rule } from "./api.js" */
/** @typedef {{ elements: HTMLElement[], read: () => string }} Control */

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
    datetime: "time in UTC",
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
  /** @type {Record<string, (() => Control | null) | undefined>} */
  const special = {
    bool: () => choice(["true", "false"], text),
    enum: () => choice(rule.values ?? [], text),
    int: () => number(rule, text),
    float: () => number(rule, text),
    string_list: () => list(text),
    datetime: () => time(text),
    object: () => structure(rule.fields ?? [], text),
  };
  const isLong = rule.type === "object" || text.includes("\n");
  return (
    special[rule.type]?.() ??
    single("Value", isLong ? el("textarea", { value: text, rows: 5 }) : el("input", { value: text }))
  );
}

/**
 * @param {string} label
 * @param {HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement} input
 * @param {(value: string) => string} toText
 * @returns {Control}
 */
function single(label, input, toText = (value) => value) {
  return { elements: [field(label, input)], read: () => toText(input.value) };
}

/**
 * @param {string[]} values
 * @param {string} text
 */
function choice(values, text) {
  return single("Value", el("select", {}, ...values.map((value) => new Option(value, value, false, value === text))));
}

/**
 * @param {Rule | Field} rule
 * @param {string} value
 */
function numberInput({ type, min, max }, value) {
  return el("input", {
    type: "number",
    step: type === "int" ? "1" : "any",
    min: `${min ?? ""}`,
    max: `${max ?? ""}`,
    value,
  });
}

/**
 * @param {Rule} rule
 * @param {string} text
 */
function number(rule, text) {
  const input = numberInput(rule, text);
  return input.value === text ? single("Value", input) : null;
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
  const input = el("textarea", { value: items.join("\n"), rows: 4 });
  return single("Values, one on each line", input, (lines) => JSON.stringify(lines.split("\n").filter(Boolean)));
}

/** @param {string} text */
function time(text) {
  const input = el("input", { type: "datetime-local", step: "0.001", value: text.replace(/Z$/, "") });
  return input.value ? single("Time in UTC", input, (value) => `${value}${value.length === 16 ? ":00" : ""}Z`) : null;
}

/**
 * @param {Field[]} fields
 * @param {string} text
 * @returns {Control | null}
 */
function structure(fields, text) {
  const given = /** @type {Record<string, unknown>} */ (parsed(text) ?? {});
  /** @type {Record<string, string | undefined>} */
  const types = { bool: "boolean", int: "number", float: "number", string: "string" };
  const current = (/** @type {Field} */ it) => given[it.name] ?? it.default;
  if (fields.length === 0 || fields.some((it) => typeof current(it) !== types[it.type])) return null;

  const parts = fields.map((it) => {
    if (it.type === "bool") {
      const box = el("input", { type: "checkbox", checked: current(it) === true });
      return { name: it.name, element: el("label", { className: "check" }, box, it.name), read: () => box.checked };
    }
    const input = it.type === "string" ? el("input", { value: `${current(it)}` }) : numberInput(it, `${current(it)}`);
    const read = () => (it.type === "string" || input.value === "" ? input.value : input.valueAsNumber);
    return { name: it.name, element: field(it.name, input), read };
  });
  const read = () => JSON.stringify(Object.fromEntries(parts.map((part) => [part.name, part.read()])));
  return { elements: parts.map((part) => part.element), read };
}
