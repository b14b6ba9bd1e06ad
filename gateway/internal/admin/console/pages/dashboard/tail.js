// The live tail, which reads the back-end API's event stream.

import { byId, setState } from "../common/dom.js";
import { Log } from "../common/log.js";

/** After this many events in a second the tail leaves for a second, so a flood loads neither end. */
const maxRate = 100;

const log = new Log(byId("log", HTMLElement));
const field = byId("pattern", HTMLInputElement);
const button = byId("tail-button", HTMLButtonElement);
const lamp = byId("tail-state", HTMLElement);

/** @type {EventSource | undefined} Set from Start to Stop, rests included. */
let stream;
let resting = 0;

/** @param {string} name */
export function followTopic(name) {
  field.value = name.replace(/[\\*?[\]]/g, "\\$&");
  start(field.value);
}

/** @param {string} pattern */
function start(pattern) {
  stop();
  log.clear();
  button.textContent = "Stop";
  setState(lamp, "waiting", "Connecting");
  open(pattern, "Following");
}

function stop() {
  stream?.close();
  stream = undefined;
  clearTimeout(resting);
  button.textContent = "Start";
  setState(lamp, "off", "Stopped");
}

/**
 * @param {string} pattern
 * @param {string} activity what the lamp says once the stream is open
 */
function open(pattern, activity) {
  const source = new EventSource(`api/events?pattern=${encodeURIComponent(pattern)}`);
  stream = source;
  let second = { start: 0, events: 0 };
  source.onopen = () => setState(lamp, "up", activity);
  source.onmessage = (event) => {
    log.add("got", event.data);
    if (Date.now() - second.start > 1000) second = { start: Date.now(), events: 0 };
    if (++second.events < maxRate) return;
    source.close();
    log.add("note", "Too busy to show everything: skipping a second");
    resting = setTimeout(() => open(pattern, "Sampling"), 1000);
  };
  source.onerror = (event) => {
    if (event instanceof MessageEvent) log.add("error", event.data); // the gateway's own error event
    else if (source.readyState === EventSource.CLOSED) refused(source.url);
    else setState(lamp, "waiting", "Reconnecting");
  };
}

/**
 * EventSource hides why it was refused; a plain request is told.
 * @param {string} url
 */
async function refused(url) {
  stop();
  const why = await fetch(url, { signal: AbortSignal.timeout(5000) })
    .then((response) => response.json())
    .then((/** @type {{error: string}} */ body) => body.error, () => "The gateway ended the stream");
  log.add("error", why);
}

field.oninput = stop;
byId("tail-form", HTMLFormElement).onsubmit = (event) => {
  event.preventDefault();
  if (stream) stop();
  else start((field.value ||= "*"));
};
