package main

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway"
)

// An endpoint is a line of the start-up message.
type endpoint struct {
	protocol string // as in --protocols
	listener string // the PROTOCOL= of a listener that serves it alone, if one can
	label    string
	scheme   string
	path     string // on a listener that serves everything
}

var endpoints = []endpoint{
	{"signal", "signal", "signalling", "ws", "/signal"},
	{"polling", "signal", "polling", "http", "/signal"},
	{"peers", "peers", "peers", "ws", "/peers"},
	{"peers", "koshare", "Koshare", "ws", "/koshare"},
	{"centrifuge", "centrifuge", "Centrifuge", "ws", "/connection/websocket"},
	{"events", "", "events", "http", "/events?topic=NAME"},
	{"icepeak", "icepeak", "Icepeak", "http", "/icepeak"},
	{"seed", "seed", "Seed", "ws", "/seed"},
}

// announcement is the start-up message. Scripts wait for its last line, and
// rely on the public URLs coming first.
func announcement(cfg gateway.Config, listeners []gateway.Listener) string {
	rank := map[string]int{"admin": 1, "metrics": 2}
	slices.SortStableFunc(listeners, func(a, b gateway.Listener) int { return rank[a.Protocol] - rank[b.Protocol] })

	var out strings.Builder
	for _, l := range listeners {
		line := func(label, scheme, path string) {
			if strings.HasPrefix(l.Addr, "unix:") {
				fmt.Fprintf(&out, "  %-11s %s\n", label, path) // a URL cannot name the socket
				return
			}
			if l.TLS {
				scheme += "s"
			}
			fmt.Fprintf(&out, "  %-11s %s://%s%s\n", label, scheme, dialable(l.Addr), path)
		}
		fmt.Fprintf(&out, "Listening on %s (%s)\n", l.Addr, cmp.Or(l.Protocol, "public"))
		if l.Protocol == "" && !cfg.NoPlayground {
			line("playground", "http", "/")
		}
		if l.Protocol == "admin" {
			line("dashboard", "http", "/")
		}
		if rank[l.Protocol] > 0 {
			line("metrics", "http", "/metrics")
		}
		for _, e := range endpoints {
			switch {
			case !slices.Contains(cfg.Protocols, e.protocol):
			case l.Protocol == "":
				line(e.label, e.scheme, e.path)
			case l.Protocol == e.listener:
				line(e.label, e.scheme, "/")
			}
		}
	}
	return out.String() + "Signalbox is ready.\n"
}

// dialable replaces a wildcard host, which no client can connect to.
func dialable(addr string) string {
	switch host, port, _ := net.SplitHostPort(addr); host {
	case "", "0.0.0.0":
		return "127.0.0.1:" + port
	case "::":
		return "[::1]:" + port
	}
	return addr
}
