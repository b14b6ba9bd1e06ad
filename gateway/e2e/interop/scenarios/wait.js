import { setTimeout as sleep } from "node:timers/promises";

// Bounds every wait. It only ends scenarios that have failed.
export const patience = 30_000;

export async function eventually(what, holds) {
  for (const deadline = Date.now() + patience; !(await holds()); await sleep(25)) {
    if (Date.now() > deadline) throw new Error(`timed out waiting until ${what}`);
  }
}

// Waits for a row of a page's log. kind is sent, got, note or error.
export const logged = (page, kind, text) => page.locator(`#log > .${kind}`, { hasText: text }).first().waitFor();

// Returns a series, summed over the nodes.
export async function metric(admins, series) {
  const texts = await Promise.all(admins.map(async (admin) => (await fetch(`${admin}/metrics`)).text()));
  const lines = texts.join("").split("\n").filter((line) => line.startsWith(`${series} `));
  return lines.reduce((sum, line) => sum + Number(line.slice(series.length)), 0);
}
