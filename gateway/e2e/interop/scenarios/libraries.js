// Reads a stream with an EventSource library: node libraries.js LIBRARY URL
// It prints "opened" when it has read the stream's first id, and then what onmessage gets.

const [library, url] = process.argv.slice(2);

// Neither library tells when it has read an id, so their fetch does.
let opened = false;
const plainFetch = fetch;
globalThis.fetch = async (input, options) => {
  const response = await plainFetch(input, options);
  const watch = new TransformStream({
    transform(chunk, next) {
      next.enqueue(chunk);
      if (opened || !Buffer.from(chunk).includes("id: ")) return;
      opened = true;
      setImmediate(() => console.log("opened"));
    },
  });
  return new Response(response.body?.pipeThrough(watch), response);
};

const loaded = await import(library);
const Source = library === "eventsource" ? loaded.EventSource : loaded.default.EventSourcePolyfill;
new Source(url).onmessage = (/** @type {MessageEvent} */ event) => console.log(event.data);

// A library's own timer for reconnecting may not keep the process alive.
process.stdin.on("end", () => process.exit()).resume();
