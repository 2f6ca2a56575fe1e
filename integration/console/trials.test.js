// Changes on trial, from the dialog to their end.

import assert from "node:assert/strict";
import { test } from "node:test";
import { rig } from "./rig.js";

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
