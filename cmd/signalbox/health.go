package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway"
)

// healthCmd finds the gateway by the settings that serve reads, so in a container it needs none of its own.
type healthCmd struct {
	probeFlags `kong:"-"`
}

type probeFlags struct {
	Admin   string        `group:"Probe" flag:"admin" as:"admin" default:"127.0.0.1:8081" help:"The gateway's admin listener, or off."`
	Listen  []string      `flag:"listen" as:"listeners" help:"With --admin off, the first of these addresses that has the health routes is asked."`
	TLSCert string        `flag:"tls-cert" arg:"FILE" help:"If set, a public address is asked over TLS. The file is not read."`
	Live    bool          `flag:"live" help:"Ask only whether the gateway runs. It may be draining or cut off from NATS."`
	Timeout time.Duration `flag:"timeout" default:"5s" help:"For the answer."`
}

func (c *healthCmd) Settings() []flagtag.Setting { return flagtag.Settings(&c.probeFlags) }

// target returns the address to ask, and its scheme.
func (c *healthCmd) target() (addr, scheme string, err error) {
	if c.Admin != "off" {
		return c.Admin, "http", nil
	}
	if len(c.Listen) == 0 {
		c.Listen = gateway.DefaultConfig().Listen
	}
	for _, listen := range c.Listen {
		addr, metrics := strings.CutPrefix(listen, "metrics=")
		public := !strings.Contains(listen, "=") || strings.HasPrefix(listen, "unix:")
		if public && c.TLSCert != "" {
			return addr, "https", nil
		}
		if public || metrics {
			return addr, "http", nil
		}
	}
	return "", "", errors.New("with --admin off, no address of --listen has the health routes; add metrics=HOST:PORT")
}

func (c *healthCmd) Run(context.Context) error {
	addr, scheme, err := c.target()
	if err != nil {
		return usageError{err}
	}
	client := &fasthttp.HostClient{
		Addr: "localhost", IsTLS: scheme == "https",
		// The certificate is for the gateway's public name, and the probe sends nothing private.
		TLSConfig: &tls.Config{InsecureSkipVerify: true},
		Dial: func(string) (net.Conn, error) {
			if path, unix := strings.CutPrefix(addr, "unix:"); unix {
				return net.DialTimeout("unix", path, c.Timeout)
			}
			return net.DialTimeout("tcp", dialable(addr), c.Timeout)
		},
	}
	path := "/readyz"
	if c.Live {
		path = "/healthz"
	}
	status, body, err := client.GetTimeout(nil, scheme+"://localhost"+path, c.Timeout)
	switch {
	case err != nil:
		return fmt.Errorf("no answer from %s: %w", addr, err)
	case status != fasthttp.StatusOK:
		return fmt.Errorf("%s answers %s with %d: %.300s", addr, path, status, strings.Join(strings.Fields(string(body)), " "))
	}
	_, err = fmt.Println("ok")
	return err
}
