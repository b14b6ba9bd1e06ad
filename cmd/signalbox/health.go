package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func init() {
	register("health", "Ask a running gateway whether it is ready, and exit with 0 if so.", &healthCmd{})
}

// healthCmd finds the gateway by the settings that serve reads, so in a container it needs none of its own.
type healthCmd struct {
	admin, tlsCert string
	listen         []string
	live           bool
	timeout        time.Duration
}

const defaultProbeTimeout = 5 * time.Second

func (c *healthCmd) FlagGroups() []settings.Group {
	c.admin, c.timeout = gateway.DefaultConfig().Admin, defaultProbeTimeout
	return []settings.Group{{Title: "Probe", Flags: []settings.Flag{
		settings.Scalar(&c.admin, "admin", "ADDR", c.admin, "The gateway's admin listener, or off.", settings.ParseAdmin),
		settings.List(&c.listen, "listen", "", "With --admin off, the first of these addresses that has the health routes is asked.", settings.ParseListen),
		settings.Text(&c.tlsCert, "tls-cert", "FILE", "If set, a public address is asked over TLS. The file is not read."),
		settings.Toggle(&c.live, "live", "Ask only whether the gateway runs. It may be draining or cut off from NATS."),
		settings.Duration(&c.timeout, "timeout", "For the answer."),
	}}}
}

// target returns the address to ask.
func (c *healthCmd) target() (addr string, useTLS bool, err error) {
	defaults := gateway.DefaultConfig()
	if c.admin != "off" {
		return cmp.Or(c.admin, defaults.Admin), false, nil
	}
	if len(c.listen) == 0 {
		c.listen = defaults.Listen
	}
	for _, listen := range c.listen {
		if addr, found := strings.CutPrefix(listen, "metrics="); found {
			return addr, false, nil
		}
		if !strings.Contains(listen, "=") || strings.HasPrefix(listen, "unix:") {
			return listen, c.tlsCert != "", nil
		}
	}
	return "", false, errors.New("with --admin off, no address of --listen has the health routes; add metrics=HOST:PORT")
}

func (c *healthCmd) Run(context.Context) error {
	addr, useTLS, err := c.target()
	if err != nil {
		return usageError{err}
	}
	timeout := cmp.Or(c.timeout, defaultProbeTimeout)
	client := &fasthttp.HostClient{
		Addr: "localhost", IsTLS: useTLS,
		// The certificate is for the gateway's public name, and the probe sends nothing private.
		TLSConfig: &tls.Config{InsecureSkipVerify: true},
		Dial: func(string) (net.Conn, error) {
			if path, unix := strings.CutPrefix(addr, "unix:"); unix {
				return net.DialTimeout("unix", path, timeout)
			}
			return net.DialTimeout("tcp", dialable(addr), timeout)
		},
	}
	scheme, path := "http", "/readyz"
	if useTLS {
		scheme = "https"
	}
	if c.live {
		path = "/healthz"
	}
	status, body, err := client.GetTimeout(nil, scheme+"://localhost"+path, timeout)
	switch {
	case err != nil:
		return fmt.Errorf("no answer from %s: %w", addr, err)
	case status != fasthttp.StatusOK:
		return fmt.Errorf("%s answers %s with %d: %.300s", addr, path, status, strings.Join(strings.Fields(string(body)), " "))
	}
	_, err = fmt.Println("ok")
	return err
}
