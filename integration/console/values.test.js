// The everyday tasks, each checked against what a replica's workers read.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { rig, row } from "./rig.js";

const SPEED = "anomalySpeedViolation";
const alarm = (enable, mphThreshold, timeIntervalSecThreshold) =>
  JSON.stringify({ enable, mphThreshold, timeIntervalSecThreshold });
const camera = (id, value) => ({ id, configs: [{ name: SPEED, value }] });
const city = (mph) => ({
  app: [{ name: "behaviorMaxPoints", value: "100" }],
  sensors: [
    camera("dock-10", alarm(true, 10, 1)),
    camera("cam-7", alarm(false, mph, 10)),
    camera("dock-2", alarm(false, 20, 2)),
    camera("default", '{"mphThreshold": 70}'),
  ],
});
const texts = async (page, selector) =>
  (await page.locator(selector).allInnerTexts()).map((text) => text.replace(/\s+/g, " ").trim());

test("a camera shows its baseline's value, one field of it is edited, and the URL keeps the place", async (t) => {
  const { page, url, replica, run, write, audit, reads, sees, press } = await rig(t);
  write("baseline.json", city(60));
  await replica("east", 1);
  run("set", "--sensor", "default", `${SPEED}.mphThreshold=75`);
  await page.goto(url);
  await sees(/^baseline$/, row("behaviorMaxPoints"));
  await page.getByLabel("Search keys").fill("mph");
  await sees("75", row(SPEED));
  assert.deepEqual(await texts(page, "#sensor-list li"), ["default · for all", "cam-7", "dock-2", "dock-10"]);
  await press("cam-7");
  await sees("Sensor cam-7");
  await page.reload();
  await sees("Sensor cam-7");
  assert.deepEqual(await texts(page, ".key h3"), [SPEED, "anomalyUnexpectedStop"]);
  assert.deepEqual(await texts(page, `${row(SPEED)} .value`), [
    "enable false mphThreshold 60 timeIntervalSecThreshold 10 baseline",
  ]);
  await audit("camera");

  await press(`Edit ${SPEED}`);
  const mph = page.getByLabel("mphThreshold");
  assert.equal(await mph.inputValue(), "60");
  await mph.clear();
  await mph.pressSequentially("1,5");
  await sees("mphThreshold: must be a finite number", "#verdict");
  assert.equal(await mph.inputValue(), "1,5");
  assert.ok(await page.getByRole("button", { name: "Apply" }).isDisabled());
  await mph.fill("100");
  await sees("Valid. This changes 1 value.");
  assert.deepEqual(await texts(page, "#preview .part"), ["mphThreshold 60 100"]);
  await audit("field");
  await press("Apply");
  await sees("Revision 2 is applied");
  assert.equal(reads("east", "cam-7", SPEED), alarm(false, 100, 10));

  await press("default · for all");
  await sees("Every sensor without a value of its own");
  await press(`Edit ${SPEED}`);
  await mph.fill("80");
  await sees("Does not reach sensors with a value of their own: cam-7, dock-2, dock-10", "#preview");
});

test("a table has one key across cameras, and many are edited in one revision", async (t) => {
  const { page, url, replica, write, audit, reads, sees, press } = await rig(t);
  write("baseline.json", city(60));
  await replica("east", 1);
  await page.goto(`${url}/?sensor=default`);
  await page.getByRole("link", { name: `All sensors: ${SPEED}` }).click();
  await sees("1–4 of 4", "#table-view");
  assert.deepEqual(await texts(page, "#table-rows tr"), [
    "Sensor enable mphThreshold timeIntervalSecThreshold From",
    "default true 70 5 baseline",
    "cam-7 false 60 10 baseline",
    "dock-2 false 20 2 baseline",
    "dock-10 true 10 1 baseline",
  ]);
  await press("Tick all found");
  await sees("Edit 3 sensors");
  await press("Untick all");
  await page.getByRole("searchbox", { name: "Sensors" }).fill("dock-*");
  await sees("1–2 of 2", "#table-view");
  await press("Tick all found");
  await sees("Edit 2 sensors");
  await audit("table");
  await press("Edit 2 sensors");
  await page.getByLabel("mphThreshold").fill("15");
  await sees("This changes 2 values.");
  await audit("many");
  await press("Apply");
  await sees("Revision 1 is applied");
  assert.deepEqual(
    ["dock-2", "dock-10", "cam-7"].map((id) => reads("east", id, SPEED)),
    [alarm(false, 15, 2), alarm(true, 15, 1), alarm(false, 60, 10)],
  );

  await press("Untick all");
  await page.getByText("Tick sensors from a list").click();
  await page.getByLabel("Ids, one on each line").fill("dock-2,North\ndock-10,South");
  await press("Tick these");
  await sees("line 1 has more than one column");
  await page.getByLabel("Ids, one on each line").fill('"dock-2",\n\nCAM-7 # gate\n');
  await press("Tick these");
  await press("Edit 2 sensors");
  await page.getByLabel("Remove the override instead").check();
  await sees("the sensor 'CAM-7'; the nearest known one is 'cam-7'", "#preview");
  await press("Apply");
  await sees("Revision 2 is applied");
  assert.equal(reads("east", "dock-2", SPEED), alarm(false, 20, 2));
});

test("baselines that differ are shown side by side, and only a whole value is taken for them", async (t) => {
  const { page, url, replica, write, audit, reads, sees, press } = await rig(t);
  write("baseline.json", city(60));
  await replica("east", 1);
  await page.goto(`${url}/?sensor=cam-7&search=${SPEED}`);
  await sees("60", row(SPEED));
  write("baseline.json", city(65));
  await replica("west", 1);
  await sees(`Baselines differ between [east] and [west], in cam-7/${SPEED}`);
  await sees("65", row(SPEED));
  assert.match(
    (await texts(page, `${row(SPEED)} .value`))[0],
    /mphThreshold 60 .* on east .*mphThreshold 65 .* on west/,
  );
  await audit("differ");
  await press(`Edit ${SPEED}`);
  assert.equal(await page.getByLabel("mphThreshold").inputValue(), "");
  await page.getByLabel("enable", { exact: true }).check();
  await sees("they differ between [east] and [west]", "#verdict");
  await page.getByLabel("Set the whole value").check();
  await sees("leaves out mphThreshold, which resets it from 65 to 90", "#preview");
  await press("Apply");
  await sees("Revision 1 is applied");
  assert.equal(reads("west", "cam-7", SPEED), alarm(true, undefined, 10));
});

test("on a phone, Apply stays in view beside a value of many fields", async (t) => {
  const { page, url, replica, audit, sees, press } = await rig(t, { viewport: { width: 360, height: 640 } });
  await replica("east", 1);
  await page.goto(`${url}/?search=AbnormalMovement`);
  await sees("built-in default", row("anomalyAbnormalMovement"));
  await press("Edit anomalyAbnormalMovement");
  assert.deepEqual((await texts(page, "#review-fields label")).slice(0, 3), [
    "enable",
    "useLinearDistance",
    "distanceMetersThreshold",
  ]);
  for (const name of ["distanceMetersThreshold", "changeInDirectionDegree"]) {
    await page.getByLabel(name, { exact: true }).fill("45");
    await sees(name, "#preview");
    for (const selector of ["#review-send", "#verdict"]) {
      const { x, y, width, height } = await page.locator(selector).boundingBox();
      assert.ok(x >= 0 && y >= 0 && x + width <= 360 && y + height <= 640, selector);
    }
  }
  await audit("phone");
});

test("the history is filtered, and one revision is reverted", async (t) => {
  const { page, url, replica, run, audit, reads, sees, press } = await rig(t);
  await replica("east", 1);
  run("set", "--sensor", "cam-7", "sensorMinFrames=1");
  run("set", "--author", "ann", "--sensor", "cam-8", "sensorMinFrames=2", `${SPEED}.enable=false`);
  run("set", "--sensor", "cam-7", "sensorMinFrames=3");
  await page.goto(`${url}/#history`);
  await press("Revert revision 1");
  await sees("later ones have changed cam-7/sensorMinFrames", "#verdict");
  await press("Cancel");
  const lists = async (revisions) => {
    await page.waitForFunction(
      (wanted) =>
        [...document.querySelectorAll(".entry h2")].map((title) => title.textContent.slice(9)).join() === wanted,
      revisions,
    );
  };
  for (const [label, text, revisions] of [
    ["Sensor", "cam-7", "3,1"],
    ["Key", SPEED, "2"],
    ["Since", "2999-01-01T00:00", ""],
    ["Author", "ann", "2"],
  ]) {
    const input = page.locator("#history-view").getByLabel(label, { exact: true });
    await input.fill(text);
    await lists(revisions);
    await input.fill("");
    await lists("3,2,1");
  }
  await audit("history-fields");
  await press("Revert revision 2");
  await sees("This changes 2 values");
  await audit("revert");
  await press("Revert");
  await sees("Revision 4 is applied");
  assert.deepEqual(
    ["cam-7", "cam-8"].map((id) => reads("east", id, "sensorMin")),
    ["3", "5"],
  );
});

test("the overrides are exported and made equal to a file, and a baseline is tried", async (t) => {
  const { page, url, replica, run, write, audit, sees, press } = await rig(t);
  await replica("east", 1);
  run("set", "--sensor", "cam-10", "--sensor", "cam-2", "sensorMinFrames=2");
  await page.goto(`${url}/#files`);
  await sees("revision 1");
  const [download] = await Promise.all([page.waitForEvent("download"), press("Download the overrides")]);
  const exported = readFileSync(await download.path(), "utf8");
  assert.equal(exported, run("export"));

  run("set", "in3dMode=true");
  const choose = (label, content) => page.getByLabel(label).setInputFiles(write("chosen.json", content));
  await choose("Patch file", '{"app": [],\n"app": []}');
  await sees("the JSON key 'app' is repeated at line 2", "#verdict");
  await press("Cancel");
  await choose("Patch file", exported);
  await sees("This would change nothing.");
  await page.getByLabel("Also delete each lasting override").check();
  await sees("in3dMode", "#preview");
  await audit("prune");
  await press("Apply");
  await sees("Revision 3 is applied");
  assert.equal(run("export"), exported);

  await choose("Baseline file", "app:\n  - name: x\n");
  await sees("looks like YAML");
  await choose("Baseline file", { app: [{ name: "behaviorMaxPoints", value: "0" }] });
  await sees("must be int >= 1");
  await choose("Baseline file", { app: [{ name: "playbackSimulationFps", value: "0.5" }] });
  await sees("A replica would start with this baseline.");
  await sees("upstream reads it as an integer");
  await audit("files");
});
