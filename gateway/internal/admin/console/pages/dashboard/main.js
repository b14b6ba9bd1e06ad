// The dashboard: asks for a reading each second while it is visible, and shows it.

import { byId, element, reason, setState } from "../common/dom.js";
import { Chart } from "./chart.js";
import { bytes, count } from "./format.js";
import { showStore } from "./store.js";
import { showBusiest } from "./topics.js";

/** @import { Values } from "./chart.js" */
/** @import { Ranking } from "./topics.js" */

/** @typedef {{name: string, detail: string, problem: string}} Part */
/** @typedef {{time: number, metrics: Record<string, Values>, busiest: Ranking, nodes: Part[], services: Part[]}} Reading */

const connections = new Chart(byId("connections", HTMLElement), count, { hideZeros: true });
const messages = new Chart(byId("messages", HTMLElement), count);
const backlog = new Chart(byId("backlog", HTMLElement), bytes);
const refusals = new Chart(byId("refusals", HTMLElement), count, { hideZeros: true });

/** @param {Values} [values] */
const sum = (values = {}) => Object.values(values).reduce((a, b) => a + b, 0);

/**
 * Returns how fast a counter rose, by label. One that fell belongs to a gateway that has restarted.
 * @param {Reading} before
 * @param {Reading} now
 * @param {string} name
 * @returns {Values}
 */
function rates(before, now, name) {
  const seconds = (now.time - before.time) / 1000;
  const rises = Object.entries(now.metrics[name] ?? {}).map(([label, n]) => [label, Math.max(0, n - (before.metrics[name]?.[label] ?? 0)) / seconds]);
  return Object.fromEntries(rises);
}

/**
 * @param {Reading} now
 * @param {Reading} [before] there are no rates without it
 */
function show(now, before) {
  const { time, metrics } = now;
  const rate = (/** @type {string} */ name) => (before ? sum(rates(before, now, name)) : 0);

  // The page itself is among the connections to the admin listener.
  const clients = Object.fromEntries(Object.entries(metrics.connections).filter(([protocol]) => protocol !== "admin"));

  const figures = {
    Connections: count(sum(clients)),
    Topics: count(sum(metrics.topics)),
    Subscriptions: count(sum(metrics.subscriptions)),
    Output: before ? `${bytes(rate("sent_bytes_total"))}/s` : "–",
    "CPU cores": before && metrics.process_cpu_seconds_total ? rate("process_cpu_seconds_total").toFixed(2) : "–",
    Memory: metrics.process_resident_memory_bytes ? bytes(sum(metrics.process_resident_memory_bytes)) : "–",
  };
  byId("figures", HTMLElement).replaceChildren(
    ...Object.entries(figures).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))),
  );

  connections.add(time, clients);
  backlog.add(time, { "unsent output": sum(metrics.backlog_bytes), "unfinished input": sum(metrics.input_bytes), "between loops": sum(metrics.queue_bytes) });
  if (before) {
    messages.add(time, {
      sent: rate("messages_sent_total"),
      received: rate("messages_received_total"),
      published: rate("publications_total"),
      dropped: rate("messages_dropped_total"),
    });
    refusals.add(time, rates(before, now, "refusals_total"));
  }
  showBusiest(now.busiest);
  showStore(metrics);
  byId("services", HTMLElement).replaceChildren(...now.services.map(partRow));
  byId("nodes", HTMLElement).replaceChildren(...now.nodes.map(partRow));
}

/** @param {Part} part */
function partRow({ name, detail, problem }) {
  const lamp = element("span", "state");
  setState(lamp, problem ? "down" : "up", name);
  return element("li", "", lamp, element("p", problem ? "problem" : "quiet", problem || detail));
}

/** @returns {Promise<Reading>} */
async function read() {
  const response = await fetch("console/dashboard/data.json", { signal: AbortSignal.timeout(10_000) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

/** @type {Reading | undefined} */
let latest;

async function refresh() {
  const lamp = byId("state", HTMLElement);
  try {
    const reading = await read();
    if (reading.time !== latest?.time) show(reading, latest);
    latest = reading;
    setState(lamp, "up", "Live");
  } catch (thrown) {
    setState(lamp, "down", `No answer from the gateway (${reason(thrown)})`);
  }
  document.querySelector("main")?.classList.toggle("stale", lamp.dataset.state === "down");
}

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
