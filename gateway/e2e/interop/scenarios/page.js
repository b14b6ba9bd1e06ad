// Checks that hold for both pages.

import assert from "node:assert/strict";

// Short enough for a packet's topic.
export const markup = "<img src=x onerror=alert(1)>";

export const phone = { viewport: { width: 360, height: 740 }, colorScheme: "dark" };

export async function assertNoMarkup(page) {
  assert.equal(await page.locator("main img, main script").count(), 0);
}

export async function assertFits(page) {
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), page.viewportSize().width, "the page scrolls sideways");
}
