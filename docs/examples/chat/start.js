// Starts a gateway and the back end together, for trying the chat on one machine.

import { execFileSync, spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { createInterface } from "node:readline";
import { createBackEnd } from "./server.js";

const {
  PORT = "3000",
  SIGNALBOX_LISTEN = "127.0.0.1:8080",
  SIGNALBOX_ADMIN = "127.0.0.1:8081",
  SIGNALBOX_JWT_SECRET = randomBytes(32).toString("hex"),
} = process.env;

// In a clone of the repository the gateway need not be installed. It is built first, since "go run" passes on no signal.
const installed = !spawnSync("signalbox", ["--version"]).error;
const program = installed ? "signalbox" : "./signalbox";
if (!installed) execFileSync("go", ["build", "-o", program, "../../../cmd/signalbox"], { stdio: "inherit" });
const flags = ["--protocols", "centrifuge", "--history", "chat.*", "--presence", "chat.*"];
const gateway = spawn(program, ["serve", ...flags], {
  env: { ...process.env, SIGNALBOX_LISTEN, SIGNALBOX_ADMIN, SIGNALBOX_JWT_SECRET },
  stdio: ["ignore", "pipe", "inherit"],
});
gateway.on("exit", (code) => process.exit(code ?? 1));
for (const signal of /** @type {const} */ (["SIGINT", "SIGTERM"])) process.on(signal, () => gateway.kill(signal));
process.on("exit", () => gateway.kill());

createInterface(gateway.stdout).on("line", (line) => {
  if (!line.includes("Signalbox is ready.")) return;
  const backEnd = createBackEnd({
    socketURL: `ws://${SIGNALBOX_LISTEN}/connection/websocket`,
    adminURL: `http://${SIGNALBOX_ADMIN}`,
    secret: SIGNALBOX_JWT_SECRET,
  });
  backEnd.listen(Number(PORT), "127.0.0.1", () => console.log(`Open http://127.0.0.1:${PORT} in two windows.`));
});
