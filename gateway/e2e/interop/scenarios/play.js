// Plays one scenario in Chromium: node play.js FILE NAME STAGE_JSON

import assert from "node:assert/strict";
import { chromium } from "playwright-core";
import { patience } from "./wait.js";

const [file, name, json] = process.argv.slice(2);
const stage = JSON.parse(json);

// This list replaces Playwright's own.
const disabledFeatures = [
  // These talk beyond loopback.
  "WebRtcHideLocalIpsWithMdns", "MediaRouter", "DialMediaRouteProvider", "OptimizationHints", "Translate",
  // These draw the browser's own controls, at a second of CPU for each context.
  "WebUIOmniboxPopup", "WebUIOmniboxAimPopup", "SpareRendererForSitePerProcess",
  // This drops input just after a page has loaded.
  "PaintHolding",
];

const browser = await chromium.launch({
  executablePath: stage.chromium,
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--allow-loopback-in-peer-connection",
    `--disable-features=${disabledFeatures}`,
    ...(stage.trustedKey ? [`--ignore-certificate-errors-spki-list=${stage.trustedKey}`] : []),
  ],
});

// Whatever the scenario, no page may throw, break its policy or ask another host for anything.
const faults = [];

// Each page has a context of its own: tabs of one context can talk without the gateway.
async function open(url, options = {}) {
  const context = await browser.newContext(options);
  context.setDefaultTimeout(patience);
  context.on("weberror", (fault) => faults.push(fault.error().stack));
  context.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
  context.on("request", (request) => new URL(request.url()).hostname !== "127.0.0.1" && faults.push(`request for ${request.url()}`));
  const page = await context.newPage();
  await page.goto(url);
  return page;
}

try {
  await (await import(`./${file}.js`))[name]({ ...stage, open });
  assert.deepEqual(faults, []);
} catch (failure) {
  for (const page of browser.contexts().flatMap((context) => context.pages())) {
    console.log(`--- ${page.url()}\n${(await page.innerText("body")).slice(0, 3000)}`);
  }
  console.log(faults.join("\n"));
  throw failure;
} finally {
  await browser.close();
}
