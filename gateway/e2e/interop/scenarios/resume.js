// Receives numbered messages in one page with the centrifuge package and a plain EventSource, and reports them to the
// test's back end until that says that the run is over.

export async function numbers({ open, gateway, backEnd, token }) {
  const page = await open(backEnd);
  await page.addScriptTag({ path: "../../../docs/examples/chat/node_modules/centrifuge/dist/centrifuge.js" });
  await page.evaluate(async ({ gateway, token }) => {
    const blank = () => ({ numbers: [], subscribes: 0, tokens: 0, expiries: 0, faults: [] });
    const reports = { centrifuge: blank(), EventSource: blank() };

    const client = new Centrifuge(`${gateway.replace("http", "ws")}/connection/websocket`, {
      maxReconnectDelay: 2000,
      async getToken() {
        reports.centrifuge.tokens++;
        return (await fetch("/token")).text();
      },
    });
    client.on("disconnected", (event) => reports.centrifuge.faults.push(`disconnected: ${JSON.stringify(event)}`));
    client.on("connecting", ({ code }) => code === 3005 && reports.centrifuge.expiries++);
    const subscription = client.newSubscription("numbers", { recoverable: true });
    subscription.on("publication", ({ data }) => reports.centrifuge.numbers.push(data));
    subscription.on("subscribed", ({ wasRecovering, recovered }) => {
      reports.centrifuge.subscribes++;
      if (wasRecovering && !recovered) reports.centrifuge.faults.push("not recovered");
    });
    subscription.subscribe();
    client.connect();

    const stream = new EventSource(`${gateway}/events?topic=numbers&access_token=${token}`);
    stream.onopen = () => reports.EventSource.subscribes++;
    stream.onmessage = (event) => reports.EventSource.numbers.push(JSON.parse(event.data).data);
    stream.onerror = () => stream.readyState === EventSource.CLOSED && reports.EventSource.faults.push("gave up");
    stream.addEventListener("gap", (event) => reports.EventSource.faults.push(`gap: ${event.data}`));

    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, 100));
      for (const name of Object.keys(reports)) {
        const body = JSON.stringify(reports[name]);
        reports[name] = blank();
        if (!(await fetch(`/report/${name}`, { method: "POST", body })).ok) return;
      }
    }
  }, { gateway, token });
}
