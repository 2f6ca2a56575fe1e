// The keys of the app or of one sensor, and editing them.

import { call, latest, scoped, session } from "./api.js";
import { controlFor, describeRule, field } from "./controls.js";
import { badge, byId, code, el, fill, keyName, muted, userText } from "./dom.js";
import { review } from "./review.js";
import { DEFAULT_SENSOR, chosen, loadSensors } from "./sensors.js";

/** @import { Held, Key, Overrides } from "./api.js" */

/** @type {[string, number][]} */
const DURATIONS = [
  ["Until changed", 0],
  ["5 minutes", 5],
  ["15 minutes", 15],
  ["1 hour", 60],
  ["8 hours", 480],
  ["24 hours", 1440],
];

const search = byId("key-search", HTMLInputElement);
const onlyOverridden = byId("only-overridden", HTMLInputElement);
const scopes = byId("scope", HTMLFieldSetElement);

/** @type {Key[]} */
let catalog = [];
/** What is on the screen. `inherited` is the sensor `default`'s, under another sensor. */
let shown = {
  sensor: /** @type {string | null} */ (null),
  own: /** @type {Overrides} */ ({ revision: 0, values: [] }),
  inherited: /** @type {Overrides["values"]} */ ([]),
};

export async function loadCatalog() {
  catalog = /** @type {{ keys: Key[] }} */ (await call("/keys")).keys;
}

export const loadKeys = latest(
  async () => {
    const sensor = scopes.querySelector("[value=sensor]:checked") ? chosen : null;
    /** @type {(id: string | null) => Promise<Overrides>} */
    const overrides = (id) => scoped("/config", { query: id === null ? { scope: "app" } : { sensor: id } });
    const inherits = sensor !== null && sensor !== DEFAULT_SENSOR;
    const [own, base] = await Promise.all([
      overrides(sensor),
      inherits && overrides(DEFAULT_SENSOR),
      sensor !== null && loadSensors(),
    ]);
    return { sensor, own, inherited: base ? base.values : [] };
  },
  (loaded) => {
    shown = loaded;
    draw();
  },
);

function draw() {
  const { sensor, own, inherited } = shown;
  const wanted = search.value.trim().toLowerCase();
  const rows = catalog
    .filter((key) => key.scope === (sensor === null ? "app" : "sensor"))
    .filter((key) => `${key.name} ${key.description}`.toLowerCase().includes(wanted))
    .map((key) => ({ key, held: own.values.find((it) => it.name === key.name) }))
    .filter(({ held }) => held || !onlyOverridden.checked)
    .map(({ key, held }) =>
      row(
        key,
        held,
        inherited.find((it) => it.name === key.name),
      ),
    );
  byId("sensors", HTMLElement).hidden = sensor === null;
  const title =
    sensor === DEFAULT_SENSOR ? ["Every sensor without a value of its own"] : ["Sensor ", userText(sensor ?? "", 200)];
  fill(byId("keys-title", HTMLElement), sensor === null ? ["App-wide keys"] : title);
  fill(byId("key-list", HTMLElement), rows.length > 0 ? rows : [el("li", { className: "empty" }, "No key matches.")]);
  countDown();
}

/** @param {Held | undefined} held */
function topValue(held) {
  return held?.temporary?.value ?? held?.value ?? null;
}

/**
 * @param {Key} key
 * @param {Held | undefined} held
 * @param {Held | undefined} inherited
 */
function row(key, held, inherited) {
  const standard = key.default === null ? ["no default"] : ["default ", code(key.default, 70)];
  const about = el(
    "div",
    {},
    el("h3", {}, code(key.name)),
    el("p", {}, key.description),
    muted(`${describeRule(key.rule)} · `, ...standard),
  );
  if (key.restartOnly) {
    return el("li", { className: "key" }, about, muted("set in the baseline file"), badge("locked", "restart-only"));
  }
  const timeLeft = held?.temporary && el("time", { className: "badge temporary", dateTime: held.temporary.until });
  const inheritedValue = topValue(inherited);
  const value = el(
    "div",
    { className: "value" },
    held?.temporary && el("p", {}, code(held.temporary.value, 300), " ", timeLeft),
    typeof held?.value === "string" &&
      el("p", {}, code(held.value, 300), " ", badge("override", held.temporary ? "override beneath" : "override")),
    !held &&
      (inheritedValue === null ? muted("baseline or default") : muted(code(inheritedValue, 300), " from default")),
  );
  const onclick = () => edit(key, held, topValue(held) ?? inheritedValue ?? key.default ?? "");
  const button = el(
    "button",
    { id: `edit:${key.name}`, ariaLabel: `Edit ${key.name}`, disabled: !session.mayWrite, onclick },
    "Edit",
  );
  return el("li", { className: held ? "key set" : "key" }, about, value, button);
}

/**
 * @param {Key} key
 * @param {Held | undefined} held
 * @param {string} text
 */
function edit(key, held, text) {
  const { sensor } = shown;
  const { name } = key;
  const control = controlFor(key.rule, text);
  const minutes = el("select", {}, ...DURATIONS.map(([label, value]) => new Option(label, `${value}`)));
  const setting = el("fieldset", { className: "fields" }, ...control.elements, field("Lasts", minutes));
  const remove = el("input", { type: "checkbox", oninput: () => (setting.disabled = remove.checked) });
  const body = () => {
    if (remove.checked) return { delete: [{ sensor, name }] };
    const items = [{ name, value: control.read() }];
    const set = sensor === null ? { app: items } : { sensors: [{ id: sensor, configs: items }] };
    return { set, ttlMs: Number(minutes.value) * 60_000 || null };
  };
  const fields = [
    muted(`${key.description} Rule: ${describeRule(key.rule)}.`),
    !held && muted("The replicas' baseline file may hold another value than the one filled in here."),
    setting,
    held && el("label", { className: "check" }, remove, "Remove the override instead"),
  ];
  review({
    title: [keyName({ sensor, name })],
    fields,
    action: "Apply",
    path: "/changes",
    body,
    revision: shown.own.revision,
  });
}

function countDown() {
  for (const time of byId("key-list", HTMLElement).querySelectorAll("time")) {
    const seconds = Math.max(0, Math.ceil((Date.parse(time.dateTime) - Date.now() - session.skewMs) / 1000));
    const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
    time.textContent = `${hours > 0 ? `${hours} h ${minutes} min` : `${minutes} min ${seconds % 60} s`} left`;
  }
}

setInterval(countDown, 1000);
search.addEventListener("input", draw);
onlyOverridden.addEventListener("change", draw);
scopes.addEventListener("change", loadKeys);
addEventListener("sensor", loadKeys);
