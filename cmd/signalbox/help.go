package main

import (
	"strings"

	"github.com/alecthomas/kong"
)

const description = `Signalbox is a realtime gateway: server-sent events, Centrifuge, y-webrtc signalling, peers, Icepeak and Seed, on one port.

Start one with "signalbox serve", then open the playground at the address that it prints.`

// Help is the text above the flags in --help.
func (*serveCmd) Help() string {
	return `Each flag is also a variable (--data-dir is SIGNALBOX_DATA_DIR) and a key of the --config file
(data-dir = "..."). A flag wins over a variable, and a variable over the file. A LIST is separated by
commas, or its flag repeated. A SIZE is like 65536, 64KiB or 4MB, a TIME like 500ms, 30s or 1h.

Signalling alone, on every interface, storing nothing:

	signalbox serve --listen :4444 --protocols signal

With TLS and tokens:

	JWT_SECRET=... signalbox serve --listen :443 \
	    --tls-cert cert.pem --tls-key key.pem

One node of a cluster, behind a balancer:

	signalbox serve --listen :8080 --nats-url nats://nats-1,nats://nats-2 \
	    --proxy-protocol 10.0.0.0/24 --drain-delay 5s

In place of an Icepeak server:

	signalbox serve --port 3000 --data-file icepeak.json`
}

// flagHelp is a flag's line in --help. It shows the default, and never the
// value in force, which may be a secret.
func flagHelp(v *kong.Value) string {
	if v.Default == "" {
		return v.Help
	}
	return strings.TrimSuffix(v.Help, ".") + " (default: " + v.Default + ")."
}
