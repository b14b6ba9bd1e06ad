// What the store holds, beside its limits.

import { byId, element } from "../common/dom.js";
import { bytes, count } from "./format.js";

/** @import { Values } from "./chart.js" */

/** @param {Record<string, Values>} metrics */
export function showStore(metrics) {
  const streams = metrics.store_bytes;
  byId("store", HTMLElement).hidden = !streams;
  if (!streams) return;
  const value = (/** @type {string} */ name) => metrics[name]?.[""];

  /** @type {[name: string, used: number | undefined, limit: number | undefined, format: (n: number) => string][]} */
  const rows = [
    ["History", value("history_bytes"), metrics.limit.history_bytes, bytes],
    ["Icepeak document", value("icepeak_document_bytes"), metrics.limit.document_bytes, bytes],
    ["Seed queues", value("store_queues"), value("store_limit_queues"), count],
    ["Seed messages", streams.queues, value("store_limit_bytes"), bytes],
    ["Polling subscribers", streams.subscribers, value("store_limit_bytes"), bytes],
    ["Free on disk", value("store_disk_free_bytes"), undefined, bytes],
  ];
  byId("store-use", HTMLElement).replaceChildren(
    ...rows.flatMap(([name, used, limit, format]) => {
      if (used === undefined) return [];
      const figure = element("dd", "", format(used), element("span", "quiet", limit ? ` of ${format(limit)}` : ""));
      return element("div", "", element("dt", "", name), figure);
    }),
  );
  byId("store-full", HTMLElement).hidden = !value("store_full");
}
