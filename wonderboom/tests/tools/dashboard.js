// Looks at a devnet's two dashboards in headless Chromium: node dashboard.js DEVNET_JSON NODE_PORT
// The devnet has forked, and its second operator has --dashboard and markup for graffiti.
// Screenshots go to the folder SCREENSHOTS, if that is set.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import chromium from "@sparticuz/chromium";
import puppeteer from "puppeteer-core";

const devnet = JSON.parse(readFileSync(process.argv[2], "utf8"));
// It can resolve no name, and so reach nothing but the loopback addresses that it is given.
const args = [...chromium.args, "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
const browser = await puppeteer.launch({ args, executablePath: await chromium.executablePath(), headless: "shell" });
const page = await browser.newPage();
await page.setViewport({ width: 1280, height: 900 });
const [requests, answers, faults] = [[], [], []];
page.on("request", (request) => requests.push(request.url()));
page.on("response", (response) => response.text().then((text) => answers.push(text), () => {}));
page.on("pageerror", (error) => faults.push(error.message));

async function shows(id, pattern) {
  const test = (id, source) => new RegExp(source).test(document.getElementById(id).innerText);
  await page.waitForFunction(test, { timeout: 90_000, polling: 100 }, id, pattern.source).catch(async () => {
    assert.fail(`#${id} does not match ${pattern}: ${await page.evaluate(() => document.body.innerText)} ${faults}`);
  });
}

async function look(name, url, check) {
  await page.goto("about:blank");
  [requests, answers].forEach((list) => list.splice(0));
  await page.goto(url);
  await shows("figures", /Finality lag\s+2 slots\s+Participation\s+100%/);
  await shows("blocks", /proposed[^]*justified[^]*finalized/);
  await shows("blocks", /<img src=x onerror=alert\(1\)>/);
  await shows("tree", /Level 2: 2 of 2 committees, 256 votes \(100%\); the lanes differ in 0/);
  await shows("validator", /0\s+active_ongoing\s+3\d\.\d+ ETH\s+[\d,]+ Gwei[^]*Included in [1-9][^]*leaf group \d/);
  // The lag grew by one with each slot until the fork's first two had passed.
  await page.waitForSelector('#timeline [title="Slot 9, finalized: 9 slots"]');
  await page.waitForSelector('#timeline [title="Slot 10, finalized: 2 slots"]');
  await check();

  const backgrounds = new Set();
  for (const value of ["light", "dark"]) {
    await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value }]);
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
    if (process.env.SCREENSHOTS) {
      await page.waitForResponse((response) => response.url().includes("reports"));
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${value}.png`, fullPage: true });
    }
  }
  assert.equal(backgrounds.size, 2);
  assert.equal(await page.$("img"), null);
  assert.deepEqual(requests.filter((it) => !it.startsWith(`${new URL(url).origin}/`) && !it.startsWith("data:")), []);
}

try {
  await look("devnet", devnet.dashboard, async () => {
    await shows("tree", /Leaves: 8 of 8 committees, 256 votes/);
    await shows("health", /0\.\.128\s+slot \d+\s+\d+ links\s+100%\s+1\s+128\.\.256/);
    await page.type("#validator-id", "<b>");
    await shows("validator", /Give an index or a public key/);
    await page.locator("#validator-id").fill("999");
    await shows("validator", /999/);
  });
  await look("node", `http://127.0.0.1:${process.argv[3]}/`, async () => {
    await shows("health", /synced\s+in step\s+\d/);
    const addresses = devnet.operators.flatMap((it) => [it.gateway, it.beacon_p2p]).map((address) => address.split(":")[0]);
    assert.ok(answers.length > 20);
    assert.deepEqual([...addresses, "12D3Koo", "16Uiu2"].filter((secret) => answers.some((text) => text.includes(secret))), []);

    // Honest lanes are equal on a quiet devnet, so the page is given reports in which they are not.
    await page.evaluate(() => {
      const { json } = Response.prototype;
      Response.prototype.json = async function () {
        const answer = await json.call(this);
        if (this.url.endsWith("/reports")) answer.data?.forEach((report) => (report.random_adds = report.index));
        return answer;
      };
    });
    await shows("tree", /2 of 2 committees.*the lanes differ in 1/);
  });
  assert.deepEqual(faults, []);
} finally {
  await browser.close();
}
