import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { READER, WRITER, rig, row } from "./rig.js";

test("an edit is judged and shown as a diff, is sent by keyboard, and spreads through the fleet", async (t) => {
  const { page, url, replica, run, audit, sees } = await rig(t);
  const [workers] = [await replica("east", 3), await replica("west", 3)];
  run("set", "behaviorWatermarkSec=45", "-m", "late cameras on the north gate");
  run("set", "--ttl", "10m", "behaviorStateEndToleranceSec=0.25");
  await page.goto(url);
  await sees("6 of 6 workers current");
  await sees(/9 min \d+ s left/, row("behaviorStateEndToleranceSec"));
  await sees("restart-only", row("sourceType"));
  assert.equal(await page.locator(`${row("sourceType")} button`).count(), 0);

  workers[1].kill("SIGSTOP");
  await page.getByLabel("Search keys").fill("one behavior may hold");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await page.keyboard.press("Control+A");
  await page.keyboard.type("0");
  await sees("invalid: must be int >= 1", "#verdict");
  assert.ok(await page.getByRole("button", { name: "Apply" }).isDisabled());
  await audit("rejection");
  await page.keyboard.press("Control+A");
  await page.keyboard.type("300");
  await sees("300", "#preview .new");
  assert.doesNotMatch(run("history"), /behaviorMaxPoints/);
  await audit("edit");
  await page.keyboard.press("Enter");

  await sees("300", row("behaviorMaxPoints"));
  assert.equal(await page.evaluate(() => document.activeElement.ariaLabel), "Edit behaviorMaxPoints");
  await sees("5 of 6 workers current");
  await sees("Revision 3 is stored, and has reached 5 of 6 workers", "#confirmation");
  await sees(`pid ${workers[1].pid}`, ".worker.behind");
  await page.getByLabel("Search keys").fill("");
  await audit("console");
  workers[1].kill("SIGCONT");
  await sees("Revision 3 is applied: 6 of 6 workers, 2 of 2 replicas", "#confirmation");
  await sees("6 of 6 workers current");
  assert.match(run("get", "--dir", "west", "behaviorMax"), /override +300/);
});

test("an edit is stale only if its own key has changed, and then until it is compared with the latest config", async (t) => {
  const { page, url, run, sees, press } = await rig(t);
  await page.goto(url);
  await press("Edit imageLocationMode");
  await page.getByRole("combobox", { name: "Value" }).selectOption("center");
  await sees(/^center$/, "#preview .new");
  run("set", "imageLocationMode=bottom_center");
  await press("Apply");
  await sees("something else has changed imageLocationMode");
  assert.doesNotMatch(run("history"), /-> center/);
  await press("Compare with the latest config");
  await sees("bottom_center", "#preview .old");
  await press("Apply");
  await sees(/^center$/, `${row("imageLocationMode")} .value`);

  await press("Edit imageLocationMode");
  await page.getByLabel("Remove the override instead").check();
  await sees("baseline not known", "#preview .new");
  run("set", "in3dMode=true");
  await press("Apply");
  await sees("baseline not known", row("imageLocationMode"));
  await sees("The baseline is not known: no replica is alive");
  await sees("Revision 4 is stored. No replica is alive");
});

test("the history shows diffs and refusals, pages, and rolls back", async (t) => {
  const { page, url, replica, run, audit, sees, press } = await rig(t);
  await replica("east", 2);
  for (let value = 1; value <= 21; value++) run("set", "--wait", `behaviorMaxPoints=${value}`);
  assert.throws(() => run("set", "--force", "sinkType=mqtt"));
  run(
    "set",
    "--sensor",
    "dock-3",
    "--ttl",
    "1h",
    "-m",
    "forklift trial",
    "tripwireMinPoints=8",
    "proximityDetectionEnable=true",
  );
  await page.goto(`${url}/#history`);
  await sees("name='sinkType' is not allowlisted");
  await audit("history");
  await press("Show older");
  await press("Roll back to this: revision 1");
  await sees("This changes 3 values");
  await page.getByLabel("Message for the history").fill("back to known good");
  await press("Roll back");
  await sees("rollback to revision 1: back to known good");
  await sees("2 of 2 workers current");
  assert.match(run("get", "--dir", "east", "behaviorMax"), /override +1\n/);
});

test("markup in a sensor id, a value, a message and a replica's name stays text", async (t) => {
  const { page, url, replica, run, audit, reads, sees, press } = await rig(t);
  const markup = `<img src=x onerror=alert(1)>"'&amp;<b>?#%`;
  await replica(markup, 1);
  run("set", "--sensor", markup, "-m", markup, `anomalyClasses=${JSON.stringify([markup])}`);
  const response = await page.goto(url);
  assert.match(
    response.headers()["content-security-policy"],
    /^default-src 'none'; script-src 'self'; style-src 'self';/,
  );
  await page.getByText("Per sensor").click();
  await press(markup);
  await sees(`Sensor ${markup}`, "#key-list h2");
  await sees(markup, "#replica-list");
  await press("Edit anomalyClasses");
  assert.equal(await page.getByLabel("Values, one on each line").inputValue(), markup);
  await page.keyboard.press("Escape");

  await press("Edit anomalySpeedViolation");
  await page.getByLabel("mphThreshold").fill("55.5");
  await page.getByLabel("enable", { exact: true }).uncheck();
  await page.getByLabel("Lasts").selectOption("1 hour");
  await sees(/^until/, "#preview .new");
  await audit("structured");
  await press("Apply");
  await sees(/left/, row("anomalySpeedViolation"));
  assert.equal(
    reads(markup, markup, "anomalySpeed"),
    '{"enable":false,"mphThreshold":55.5,"timeIntervalSecThreshold":5}',
  );
  await audit("sensor");
  assert.equal(JSON.parse(run("history", "--json")).entries[0].changes[0].sensor, markup);
  await page.getByRole("link", { name: "History" }).click();
  await sees(markup, "#history-list");
  await page.getByRole("link", { name: "Sensors", exact: true }).click();
  await sees(markup, "#table-rows");
  assert.equal(await page.locator(".page img, .page b, dialog img, dialog b").count(), 0);
});

test("10,000 sensors are paged and searched on a narrow screen", async (t) => {
  const { page, url, replica, run, write, audit, sees, press } = await rig(t, {
    viewport: { width: 360, height: 740 },
    colorScheme: "dark",
  });
  const sensor = (_, number) => ({
    id: `cam-${`${number}`.padStart(4, "0")}`,
    configs: [{ name: "tripwireMinPoints", value: `${number + 1}` }],
  });
  write("many.json", { sensors: Array.from({ length: 10_000 }, sensor) });
  await replica("east", 1);
  run("apply", "many.json");
  await page.goto(url);
  await page.getByText("Per sensor").click();
  await sees("1–50 of 10,001");
  await press("Next sensors");
  await sees("51–100 of 10,001");
  assert.equal(await page.locator("#sensor-list li").count(), 51);
  await page.getByLabel("Find or name a sensor").fill("cam-9998");
  await page.keyboard.press("Enter");
  await sees("9999", row("tripwireMinPoints"));
  await audit("narrow");
  for (const [view, text] of [
    ["Keys", "Sensor cam-9998"],
    ["Sensors", "cam-0048"],
    ["History", "and 9,900 more"],
    ["Files", "Check a baseline"],
    ["Fleet", "1 of 1 worker current"],
  ]) {
    await page.getByRole("link", { name: view, exact: true }).click();
    await sees(text);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, view);
    await audit(`narrow-${view}`);
  }
});

test("it asks for a token, keeps a reader from editing, and switches workspaces", async (t) => {
  const { page, url, run, audit, sees, press } = await rig(t, { tokens: true });
  run("workspace", "create", "north");
  run("set", "-w", "north", "behaviorMaxPoints=77");
  const signIn = async (token) => {
    await page.getByLabel("Token").fill(token);
    await page.keyboard.press("Enter");
  };
  await page.goto(url);
  await signIn("not-a-token");
  await sees("does not know that token");
  await audit("sign-in");
  await signIn(READER);
  await sees("baseline not known", row("behaviorMaxPoints"));
  assert.ok(await page.getByRole("button", { name: "Edit behaviorMaxPoints" }).isDisabled());
  await page.getByLabel("Workspace").selectOption("north");
  await sees("77", row("behaviorMaxPoints"));

  await press("Sign out viewer (read only)");
  await signIn(WRITER);
  await press("Edit compactFrame");
  await page.getByRole("combobox", { name: "Value" }).selectOption("true");
  await sees("true", "#preview .new");
  await press("Apply");
  await sees("revision 2");
  assert.match(run("history", "-w", "north"), /writer\n +compactFrame: \(no override; baseline not known\) -> true/);
  assert.equal(run("history"), "");
});

test("it says when it has lost the service, recovers, and makes drift stand out", async (t) => {
  const { page, url, service, serve, replica, run, write, audit, sees } = await rig(t);
  await replica("east", 2);
  await page.goto(url);
  await sees("2 of 2 workers current");
  service.kill("SIGKILL");
  await once(service, "exit");
  await sees("Lost the service");
  await audit("lost");
  await serve(url.replace("http://", ""));
  await page.locator("#banner").waitFor({ state: "hidden" });

  run("set", "behaviorMaxPoints=300");
  const narrower = { name: "behaviorMaxPoints", scope: "app", rule: { type: "int", min: 1, max: 200 }, default: "200" };
  write("narrower.json", { format: 1, extend: true, keys: [narrower] });
  await replica("west", 1, "--catalog", "narrower.json");
  await sees("Differs from the service in behaviorMaxPoints", ".replica:first-child");
  await audit("drift");
});

test("it shows the service's instances, and works through a standby", async (t) => {
  const { page, service, serve, replica, audit, sees } = await rig(t);
  await replica("east", 1);
  const standby = await serve("127.0.0.1:0", "standby");
  const url = standby.printed.trim().split(" ")[1];
  // The rig allows requests to one address only.
  page.removeAllListeners("request");
  await page.goto(url);
  await sees("1 of 1 worker current");
  await sees("leader", "#instance-list");
  await sees("standby", "#instance-list");
  await audit("instances");
  service.kill("SIGKILL");
  await sees("gone", "#instance-list");
  await sees("leader", `.instance:has-text("${url.replace("http://", "")}")`);
});

test("after a lost answer it finds out that the change was made, and makes it once", async (t) => {
  const { page, url, run, sees, press } = await rig(t);
  await page.goto(url);
  await press("Edit behaviorMaxPoints");
  await page.locator("#review-fields input").first().fill("300");
  await sees("Valid. This changes 1 value.");
  const keys = [];
  let release;
  const released = new Promise((resolve) => (release = resolve));
  await page.route(
    (address) => address.searchParams.has("author"),
    async (route) => {
      if (keys.push(route.request().headers()["idempotency-key"]) > 1) return released.then(() => route.continue());
      await route.fetch();
      await route.abort();
    },
  );
  await press("Apply");
  await sees("No clear answer came.");
  release();
  await sees("Revision 1 is stored");
  assert.deepEqual(keys, [keys[0], keys[0]]);
  assert.equal(JSON.parse(run("history", "--json")).entries.length, 1);
});
