// The keys of the app or of one sensor, with the values that run.

import { latest, scoped, session } from "./api.js";
import { DEFAULT_SENSOR, catalog, mentions } from "./catalog.js";
import { describeRule } from "./controls.js";
import { badge, byId, code, delimited, el, fill, muted, userText } from "./dom.js";
import { edit } from "./editor.js";
import { readingBlock, timeLeft } from "./readings.js";
import { chosenSensor, loadSensors } from "./sensors.js";
import { bind, parameter, setParameter } from "./url.js";

/** @import { Effective, Key, Overrides } from "./api.js" */
/** @typedef {{ sensor: string | null, effective: Effective, overrides: Overrides }} Section */

const search = byId("key-search", HTMLInputElement);
const onlyOverridden = byId("only-overridden", HTMLInputElement);
const appScope = byId("scope-app", HTMLInputElement);
const sensorScope = byId("scope-sensor", HTMLInputElement);

/** The app's and the chosen sensor's. A search looks through both. @type {Section[]} */
let sections = [];

/**
 * @param {string | null} sensor
 * @returns {Promise<Section>}
 */
async function loadSection(sensor) {
  /** @type {import("./api.js").Query} */
  const query = sensor === null ? { scope: "app" } : { sensor };
  /** @type {[Effective, Overrides]} */
  const [effective, overrides] = await Promise.all([
    scoped("/effective", { query: { ...query, fields: true } }),
    scoped("/config", { query }),
  ]);
  return { sensor, effective, overrides };
}

export const loadKeys = latest(
  async () => {
    const [app, sensor] = await Promise.all([loadSection(null), loadSection(chosenSensor()), loadSensors()]);
    return [app, sensor];
  },
  (loaded) => {
    sections = loaded;
    draw();
  },
);

function draw() {
  const isPerSensor = parameter("sensor") !== "";
  (isPerSensor ? sensorScope : appScope).checked = true;
  const wanted = search.value.trim();
  const shown = sections
    .filter(({ sensor }) => wanted !== "" || isPerSensor === (sensor !== null))
    .map((section) => ({ section, rows: rowsOf(section, wanted) }))
    .filter(({ rows }) => rows.length > 0);
  const hasSensorRows = shown.some(({ section }) => section.sensor !== null);
  byId("sensors", HTMLElement).hidden = !isPerSensor && !hasSensorRows;
  const cards = shown.map(({ section, rows }) =>
    el("div", { className: "card" }, el("h2", {}, ...title(section.sensor)), el("ul", {}, ...rows)),
  );
  const isEmpty = cards.length === 0 && sections.length > 0;
  fill(byId("key-list", HTMLElement), isEmpty ? [el("p", { className: "card empty" }, "No key matches.")] : cards);
}

/** @param {string | null} sensor */
function title(sensor) {
  if (sensor === null) return ["App-wide keys"];
  if (sensor === DEFAULT_SENSOR) return ["Every sensor without a value of its own"];
  return ["Sensor ", userText(delimited(sensor), 200)];
}

/**
 * @param {Section} section
 * @param {string} wanted
 */
function rowsOf(section, wanted) {
  return catalog
    .filter((key) => key.scope === (section.sensor === null ? "app" : "sensor") && mentions(key, wanted))
    .filter((key) => !onlyOverridden.checked || section.overrides.values.some(({ name }) => name === key.name))
    .map((key) => row(key, section));
}

/**
 * @param {Key} key
 * @param {Section} section
 */
function row(key, { sensor, effective, overrides }) {
  const readings = effective.values.filter(({ name }) => name === key.name);
  const held = overrides.values.find(({ name }) => name === key.name);
  const about = el(
    "div",
    {},
    el("h3", {}, code(key.name)),
    el("p", {}, key.description),
    !key.rule.fields?.length && muted(describeRule(key.rule)),
  );
  const value = el(
    "div",
    { className: "value" },
    ...readings.map((reading) => readingBlock(reading, sensor)),
    readings.length === 0 && muted("not set"),
    timeLeft(held),
  );
  const onclick = () =>
    edit({
      key,
      sensors: sensor === null ? [] : [sensor],
      readings,
      mayHaveOverride: held !== undefined,
      revision: effective.revision,
    });
  const id = `edit:${key.scope}:${key.name}`;
  const actions = el(
    "div",
    { className: "row-actions" },
    key.restartOnly
      ? badge("locked", "restart-only")
      : el("button", { id, ariaLabel: `Edit ${key.name}`, disabled: !session.mayWrite, onclick }, "Edit"),
    sensor !== null &&
      el(
        "a",
        { href: "#table", ariaLabel: `All sensors: ${key.name}`, onclick: () => setParameter("key", key.name) },
        "All sensors",
      ),
  );
  return el("li", { className: held ? "key set" : "key" }, about, value, actions);
}

bind(search, "search", draw);
onlyOverridden.addEventListener("change", draw);
byId("scope", HTMLFieldSetElement).addEventListener("change", () => {
  setParameter("sensor", sensorScope.checked ? DEFAULT_SENSOR : "");
  void loadKeys();
});
addEventListener("sensor", loadKeys);
