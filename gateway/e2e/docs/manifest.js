// Reads YAML on standard input. With --parse that is all. Otherwise it checks each document against the Kubernetes
// schema of its kind, and prints the pod's spec as JSON.

import { readFileSync } from "node:fs";
import { parseAllDocuments } from "yaml";

for (const document of parseAllDocuments(readFileSync(0, "utf8"))) {
  if (document.errors.length > 0) throw document.errors[0];
  if (process.argv.includes("--parse")) continue;
  const object = document.toJS();
  const models = await import(`kubernetes-models/${object.apiVersion}/${object.kind}`);
  new models[object.kind](object).validate();
  if (object.kind === "Deployment") console.log(JSON.stringify(object.spec.template.spec));
}
