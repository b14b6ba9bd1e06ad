// The page of docs/guides/yjs.md, in two browser contexts.

export async function yjs({ open, gateway: site }) {
  const pages = [];
  for (let i = 0; i < 2; i++) {
    const page = await open("about:blank", { permissions: ["microphone"] }); // without it Chromium offers no loopback address
    await page.addInitScript({ path: "scenarios/loopback.js" });
    await page.goto(site);
    pages.push(page);
  }
  await pages[0].fill("textarea", "Hello");
  await pages[1].waitForFunction(() => document.querySelector("textarea").value === "Hello");
}
