// A real service, with replicas and workers, and a browser pointed at it.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import axe from "axe-core";
import { chromium } from "playwright-core";

export const WRITER = "writer-token-0123456789";
export const READER = "reader-token-0123456789";

export const row = (name) => `.key:has(h3 :text-is("${name}"))`;

export async function rig(
  t,
  { tokens = false, metrics = null, viewport = { width: 1280, height: 800 }, colorScheme = "light" } = {},
) {
  const cwd = mkdtempSync(join(tmpdir(), "mdx-console-"));
  const env = {
    PATH: process.env.PATH,
    USER: "operator",
    MDX_CONFIG_BROKERS: process.env.KAFKA_BROKERS,
    MDX_CONFIG_TOPIC: `mdx-console-${randomUUID()}`,
  };
  const children = [];
  const quiet = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
  ];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args: quiet });
  const faults = [];
  t.after(async () => {
    await browser.close();
    await Promise.all(children.filter((child) => child.kill("SIGKILL")).map((child) => once(child, "exit")));
    rmSync(cwd, { recursive: true });
    assert.deepEqual(faults, []);
  });

  const write = (name, value) => {
    writeFileSync(join(cwd, name), typeof value === "string" ? value : JSON.stringify(value));
    return join(cwd, name);
  };
  const run = (...args) =>
    execFileSync(process.env.MDX_CONFIG, args, { cwd, env, encoding: "utf8", maxBuffer: 1e8, stdio: "pipe" });
  const start = (...args) => launch(process.env.MDX_CONFIG, args, env);
  const launch = async (program, args, env) => {
    const child = spawn(program, args, { cwd, env, stdio: ["ignore", "pipe", "ignore"] });
    children.push(child);
    child.printed = "";
    child.stdout.on("data", (chunk) => (child.printed += chunk));
    await once(child.stdout, "data");
    return child;
  };
  write("baseline.json", { app: [{ name: "behaviorMaxPoints", value: "100" }] });
  write("tokens.json", [
    { name: "writer", token: WRITER, access: "write" },
    { name: "viewer", token: READER, access: "read" },
  ]);
  /** Starts a real Prometheus, and gives its URL once it has scraped what `metrics` returns. */
  const startPrometheus = async () => {
    const exporter = createServer((_, response) => response.setHeader("content-type", "text/plain").end(metrics()));
    const placeholder = createServer();
    await Promise.all([exporter, placeholder].map((server) => once(server.listen(0, "127.0.0.1"), "listening")));
    t.after(() => exporter.close().closeAllConnections());
    const [target, address] = [exporter, placeholder].map((server) => `127.0.0.1:${server.address().port}`);
    await once(placeholder.close(), "close");
    const job = { job_name: "site", scrape_interval: "200ms", static_configs: [{ targets: [target] }] };
    write("prometheus.yml", { scrape_configs: [job] });
    const flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=prometheus", `--web.listen-address=${address}`];
    children.push(spawn(process.env.MDX_TEST_PROMETHEUS, flags, { cwd, stdio: "ignore" }));
    await once(exporter, "request");
    await once(exporter, "request");
    return `http://${address}`;
  };
  if (metrics) env.MDX_CONFIG_PROMETHEUS = await startPrometheus();
  const serve = (address, data = "data") =>
    start("serve", "--data", data, "--http", address, ...(tokens ? ["--tokens", "tokens.json"] : []));
  const service = await serve("127.0.0.1:0");
  const url = service.printed.trim().split(" ")[1];
  Object.assign(env, { MDX_CONFIG_SERVER: url, MDX_CONFIG_TOKEN: WRITER });

  const replica = async (id, count, ...flags) => {
    await start("listen", "--config", "baseline.json", "--dir", id, "--replica-id", id, ...flags);
    return Promise.all(Array.from({ length: count }, () => start("watch", "--dir", id)));
  };
  /** One that reports progress. */
  const busyWorker = (dir) => launch(join(dirname(process.env.MDX_CONFIG), "examples/worker"), [], { CONFIG_DIR: dir });

  const page = await browser.newPage({ viewport, colorScheme });
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(`a script opened a dialog: ${dialog.message()}`));
  page.on(
    "console",
    (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()),
  );
  page.on("request", (request) => request.url().startsWith(url) || faults.push(`loaded ${request.url()}`));
  /** Runs axe-core on the page as it is, in both colour schemes, and may leave a picture of it. */
  const audit = async (name) => {
    if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) });
    if (!(await page.evaluate(() => "axe" in window))) await page.evaluate(axe.source);
    for (const scheme of [colorScheme === "light" ? "dark" : "light", colorScheme]) {
      await page.emulateMedia({ colorScheme: scheme });
      // Without `preload`, it fetches no style sheet, which the page's policy would report.
      const { violations, passes } = await page.evaluate(() => window.axe.run({ preload: false }));
      const found = violations.flatMap(({ id, nodes }) =>
        nodes.map((node) => `${id}: ${node.html}: ${node.failureSummary}`),
      );
      assert.deepEqual(found, [], `${name}, ${scheme}`);
      assert.ok(passes.length > 0);
    }
  };
  /** What a replica's workers read for a key of a sensor. */
  const reads = (dir, sensor, key) =>
    JSON.parse(run("get", "--json", "--dir", dir, "--sensor", sensor, key)).values[0].value;
  const sees = (text, within = "body") =>
    page.locator(within).getByText(text).filter({ visible: true }).first().waitFor();
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  return { page, url, service, serve, replica, busyWorker, run, write, audit, reads, sees, press };
}
