// Changes on trial, from the dialog to their end.

import assert from "node:assert/strict";
import { test } from "node:test";
import { rig, row } from "./rig.js";

test("a value goes on trial and is taken back for a dead worker, and a file's trial is kept early", async (t) => {
  const { page, url, replica, run, write, audit, sees, press } = await rig(t);
  const [worker] = await replica("east", 2);
  const points = () => JSON.parse(run("get", "--json", "--dir", "east", "behaviorMaxPoints")).values[0];
  await page.goto(url);
  await sees("2 of 2 workers current");
  await press("Edit behaviorMaxPoints");
  await page.locator("#review-fields input").first().fill("300");
  await page.getByLabel("Try it first for").selectOption("1 hour");
  assert.ok(await page.getByLabel("Lasts").isDisabled());
  await sees("Valid. This changes 1 value.");
  await press("Apply");
  await sees("Revision 1, on trial, is applied");
  await sees("if the work goes on", "#trials");
  await audit("trial");

  worker.kill("SIGKILL");
  await sees(`(pid ${worker.pid}, mdx-config) of replica east: it died`, "#trials");
  await sees("on 2 workers of 1 replica. Steady workers 2 → 1. No progress reported.", "#trials");
  await audit("trial-taken-back");

  await page.getByRole("link", { name: "Files" }).click();
  await page
    .getByLabel("Patch file")
    .setInputFiles(write("patch.json", { app: [{ name: "behaviorMaxPoints", value: "400" }] }));
  await page.getByLabel("Try it first for").selectOption("10 minutes");
  await sees("Valid. This changes 1 value.");
  await press("Apply");
  await press("Keep now: trial 3");
  await sees("Revision 4 is applied");
  await sees(/^kept$/, "#trials");
  assert.deepEqual([points().value, points().layer], ["400", "override"]);
});

test("a fleet with a stalled worker or a recent death is not summed up as healthy", async (t) => {
  const { page, url, replica, busyWorker, audit, sees } = await rig(t);
  const [victim] = await replica("east", 1);
  const worker = await busyWorker("east");
  await page.goto(url);
  await sees(/^Progress [\d.]+\/s$/, "#replica-list");
  assert.doesNotMatch(await page.locator("#fleet-summary").innerText(), /Not healthy/);

  victim.kill("SIGKILL");
  worker.kill("SIGSTOP");
  await sees("Not healthy: 1 stall, 1 recent death", "#fleet-summary");
  await sees("current, stalled", "#replica-list");
  await sees(`mdx-config · pid ${victim.pid}`, "#replica-list .note");
  await audit("stalled");
  worker.kill("SIGCONT");
  await sees("Not healthy: 1 recent death", "#fleet-summary");
});

test("a guarded trial goes through its stages with plots, is steered, and is taken back by its guard", async (t) => {
  let alerts = 10;
  const { page, url, replica, busyWorker, run, audit, sees, press } = await rig(t, {
    metrics: () => `alerts{replica="west"} ${alerts}\nalerts{replica="east"} 10\n`,
    viewport: { width: 1280, height: 1100 },
  });
  await replica("east", 1, "--label", "site=<b>east");
  await replica("north", 1);
  await replica("west", 0, "--label", "ring=canary");
  await busyWorker("west");
  await page.goto(url);
  await sees(/^Progress [\d.]+\/s$/, "#replica-list");
  await page.getByLabel("Show replicas with the label").selectOption("site=<b>east");
  assert.deepEqual(await page.locator("#replica-list h3").allInnerTexts(), ["east"]);
  await page.getByLabel("Show replicas with the label").selectOption("Any");

  await press("Edit behaviorMaxPoints");
  await page.locator("#review-fields input").first().fill("300");
  await page.getByLabel("Try it first for").selectOption("30 seconds");
  await page.getByLabel("Stages, one on each line").fill("ring=canery");
  await sees("no live replica has the label ring=canery", "#verdict");
  await page.getByLabel("Stages, one on each line").fill("ring=canary\n2\n");
  await page.getByLabel("Guards, one on each line").fill('sum(alerts{replica=~"$replicas"}) >= 80%');
  await page.getByLabel("Least progress").fill("20%");
  await sees("Valid. This changes 1 value");
  await audit("stages-dialog");
  await press("Apply");
  const stage = "#trials [aria-current=step]";
  await sees("west", stage);
  await sees(/0 min \d+ s left/, stage);
  await press("Pause: trial 1");
  await sees("paused", stage);
  await sees("in trial 1", "#replica-list");
  await sees("10, against 8", "#trials .plots");
  await sees(/%, against 20%/, "#trials .plots");
  await sees("on east, north", row("behaviorMaxPoints"));
  await press("Next stage: trial 1");
  await sees("east, west", stage);
  await sees("20, against 16", "#trials .plots");
  await audit("stages");

  alerts = 1;
  await sees("was broken 3 times in a row: its value is 11, and its bound 16", "#trials");
  await sees("not reached", "#trials");
  await audit("stages-taken-back");

  await press("Edit behaviorMaxPoints");
  await page.locator("#review-fields input").first().fill("7");
  await page.getByLabel("Lasts").selectOption("1 hour");
  await page.getByLabel("Only on").fill("ring=canary");
  await sees("on west", "#preview");
  await press("Apply");
  await sees("is applied: 1 of 1 worker, 1 of 1 replica");
  const points = (dir) => JSON.parse(run("get", "--json", "--dir", dir, "behaviorMaxPoints")).values[0].value;
  assert.deepEqual(["east", "west"].map(points), ["100", "7"]);
});
