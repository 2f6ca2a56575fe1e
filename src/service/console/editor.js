// Editing one key, of the app or of any number of sensors.

import { controlFor, describeRule, field, fieldControl } from "./controls.js";
import { code, counted, el, keyName, muted } from "./dom.js";
import { valueIn } from "./readings.js";
import { review } from "./review.js";
import { trialChoice } from "./trial_choice.js";

/** @import { Item, Key, Reading } from "./api.js" */
/** @import { Child } from "./dom.js" */
/**
 * @typedef {object} Target
 * @property {Key} key
 * @property {string[]} sensors Empty for an app key.
 * @property {Reading[]} readings What all of them read; empty if some were not on the screen.
 * @property {boolean} mayHaveOverride
 * @property {number} revision That of the readings.
 */
/** @typedef {{ elements: Child[], items: () => Item[] }} Inputs */

/** @type {[string, number][]} */
const DURATIONS = [
  ["Until changed", 0],
  ["5 minutes", 5],
  ["15 minutes", 15],
  ["1 hour", 60],
  ["8 hours", 480],
  ["24 hours", 1440],
];

/** @param {Target} target */
export function edit({ key, sensors, readings, mayHaveOverride, revision }) {
  const { name } = key;
  const inputs = key.rule.fields?.length ? fieldInputs(key, readings) : valueInput(key, readings);
  const minutes = el("select", {}, ...DURATIONS.map(([label, value]) => new Option(label, `${value}`)));
  const trial = trialChoice();
  const only = el("input", { type: "text", autocomplete: "off", spellcheck: false });
  const aim = el(
    "div",
    { hidden: true },
    field("Only on", only),
    muted("As in site=east, 3 or 25%. Left empty, it is for all."),
  );
  // Only a lasting change can go on trial, and only a temporary one be for some replicas.
  minutes.oninput = () => {
    trial.allow(minutes.value === "0");
    aim.hidden = minutes.value === "0";
  };
  trial.element.oninput = () => (minutes.disabled = trial.isChosen());
  const setting = el(
    "fieldset",
    { className: "fields" },
    ...inputs.elements,
    field("Lasts", minutes),
    aim,
    trial.element,
  );
  const remove = el("input", { type: "checkbox", oninput: () => (setting.disabled = remove.checked) });
  const body = () => {
    if (remove.checked) return { sensors, delete: [name] };
    const set = inputs.items();
    return set.length === 0 ? null : { sensors, set, ttlMs: Number(minutes.value) * 60_000 || null };
  };
  review({
    title:
      sensors.length > 1
        ? [code(name), ` on ${counted(sensors.length, "sensor")}`]
        : [keyName({ sensor: sensors[0] ?? null, name })],
    fields: [
      muted(key.description, !key.rule.fields?.length && ` Rule: ${describeRule(key.rule)}.`),
      setting,
      mayHaveOverride && el("label", { className: "check" }, remove, "Remove the override instead"),
    ],
    action: "Apply",
    path: "/values",
    query: () => (remove.checked ? {} : aim.hidden ? trial.query() : { only: only.value.trim() }),
    body,
    revision,
  });
}

/**
 * The one value that all readings have, if there is one.
 * @param {Reading[]} readings
 * @param {string | null} field
 */
function common(readings, field) {
  const values = new Set(readings.map((reading) => valueIn(reading, field)));
  return values.size === 1 ? [...values][0] : null;
}

/**
 * @param {Key} key
 * @param {Reading[]} readings
 * @returns {Inputs}
 */
function valueInput(key, readings) {
  const running = common(readings, null);
  const control = controlFor(key.rule, running ?? "");
  let hasValue = running !== null;
  control.element.addEventListener("input", () => (hasValue = true));
  return {
    elements: [control.element, running === null && muted("It starts empty, because no one value is known to run.")],
    items: () => (hasValue ? [{ name: key.name, value: control.read() }] : []),
  };
}

/**
 * Only the fields that are edited are sent, so each sensor keeps its others.
 * @param {Key} key
 * @param {Reading[]} readings
 * @returns {Inputs}
 */
function fieldInputs(key, readings) {
  const controls = (key.rule.fields ?? []).map((declared) => ({
    name: `${key.name}.${declared.name}`,
    ...fieldControl(declared, common(readings, declared.name)),
  }));
  const hasBlank = controls.some((control) => control.read() === "");
  const areKeepable = readings.every(({ layer, replicas }) => layer !== null && !replicas);
  const whole = el("input", { type: "checkbox" });
  const items = () => {
    const sent = controls.filter((control) => control.isEdited() || (whole.checked && control.read() !== ""));
    const fields = sent.map(({ name, read }) => ({ name, value: read() }));
    return whole.checked ? [{ name: key.name, value: "{}" }, ...fields] : fields;
  };
  return {
    elements: [
      !areKeepable &&
        muted("Replicas differ here, or their baseline is not known, so the whole value may have to be set."),
      areKeepable &&
        hasBlank &&
        muted("A field is blank where no one value is known to run. Left so, it stays as each sensor has it."),
      ...controls.map((control) => control.element),
      el("label", { className: "check" }, whole, "Set the whole value, with built-in defaults for blank fields"),
    ],
    items,
  };
}
