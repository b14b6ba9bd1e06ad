import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import { assertFits, assertNoMarkup, markup, phone } from "./page.js";
import { eventually, logged, metric } from "./wait.js";

// Has three clients publish on topic until their page is closed. One also publishes on a quiet topic, and one is refused.
async function load({ open, gateway }, topic, perTick) {
  const page = await open(gateway);
  await page.evaluate(({ url, topic, perTick }) => {
    for (let i = 0; i < 3; i++) {
      const socket = new WebSocket(url);
      socket.onopen = () => {
        socket.send(JSON.stringify({ type: 2, topic }));
        setInterval(() => {
          for (let n = 0; n < perTick; n++) socket.send(JSON.stringify({ type: 6, topic, data: "<script>load</script>" }));
          if (i === 0) socket.send(JSON.stringify({ type: 6, topic: "quiet" }));
          if (i === 1) socket.send(JSON.stringify({ type: 6, topic: "long".repeat(10) }));
        }, 100);
      };
    }
  }, { url: `${gateway.replace("http", "ws")}/peers`, topic, perTick });
  return page;
}

const legend = (page, chart, series, value) => page.locator(`#${chart} .legend li`, { hasText: new RegExp(`^${series}${value}$`) }).waitFor();
const some = "[1-9][\\d,.]*";

export async function moves(stage) {
  const page = await stage.open(stage.admins[0], phone);
  await legend(page, "messages", "published", "0");
  await page.getByText("Nothing is being published").waitFor();
  await page.locator("#services li", { hasText: "NATSembedded" }).waitFor();
  await page.locator("#store div", { hasText: /^Seed queues0 of 1/ }).waitFor();
  await page.locator("#figures div", { hasText: /^Connections0$/ }).waitFor(); // the page's own are not clients

  const clients = await load(stage, markup, 1);
  await legend(page, "connections", "peers", "3");
  for (const series of ["sent", "received", "published"]) await legend(page, "messages", series, some);
  await legend(page, "refusals", "topic_chars", some);
  await page.waitForFunction(() => document.querySelector("#messages path[class='series0']").getBBox().height > 0.4); // of the plot's 1

  await eventually("both topics are ranked", async () => isDeepStrictEqual(await page.locator("#topics bdi").allInnerTexts(), [markup, "quiet"]));
  await page.locator("#topics button").first().press("Enter");
  await logged(page, "got", `"topic":"${markup}","data":"<script>load</script>"`);
  await assertNoMarkup(page);
  await assertFits(page);

  await clients.close();
  await legend(page, "connections", "peers", "0");
  await legend(page, "messages", "published", "0");

  await page.context().setOffline(true);
  await page.getByText("No answer from the gateway").waitFor();
  await page.context().setOffline(false);
  await page.getByText("Live", { exact: true }).waitFor();
}

export async function tail(stage) {
  const page = await stage.open(stage.admins[0]);
  await load(stage, "[a]*", 20);

  // A topic's name is not read as a pattern, and a flood of it is sampled.
  await page.getByRole("button", { name: "[a]*" }).click();
  await logged(page, "got", '"topic":"[a]*"');
  await logged(page, "note", "Too busy");
  await page.getByText("Sampling").waitFor();

  await page.getByLabel("Topic pattern").fill("q*");
  await page.keyboard.press("Enter");
  await logged(page, "got", '"topic":"quiet"');
  assert.equal(await page.locator("#log > *", { hasText: "[a]*" }).count(), 0);

  await page.getByLabel("Topic pattern").fill("[unclosed");
  await page.keyboard.press("Enter");
  await logged(page, "error", /class|pattern/);
  await eventually("only the three clients are subscribed", async () => (await metric(stage.admins, "signalbox_subscriptions")) === 3);
}

export async function health({ open, admins }) {
  const page = await open(admins[0]);
  const part = (list, state, hasText) => page.locator(`#${list} li:has([data-state=${state}])`, { hasText });
  await part("services", "up", "NATSconnected").waitFor();
  await part("services", "down", `Broker${markup}`).waitFor();
  await part("nodes", "up", "(this node)").waitFor();
  await eventually("both nodes have reported", async () => (await part("nodes", "up", "connections").count()) === 2);
  await assertNoMarkup(page);
}
