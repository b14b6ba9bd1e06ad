// Package outbound makes the gateway's own HTTP calls, each client to one URL
// that the operator has configured. It follows no redirects.
package outbound

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"syscall"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

const (
	maxBodyBytes = 1 << 20
	maxHeadBytes = 32 << 10
	// idleTime is below the five seconds after which Node.js closes an idle connection.
	idleTime = 4 * time.Second
)

// Client calls one URL. It is safe for concurrent use.
type Client struct {
	url     string
	timeout time.Duration
	host    fasthttp.HostClient
}

// Parse checks a URL. Its error quotes nothing, as a URL can hold a password.
func Parse(flag, text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%s must be a URL that starts with http:// or https://", flag)
	}
	if _, err := strconv.ParseUint(u.Port(), 10, 16); err != nil && u.Port() != "" {
		return nil, fmt.Errorf("%s has a port above 65535", flag)
	}
	return u, nil
}

// Private reports whether a host is one that the public internet neither resolves nor routes.
func Private(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.IsLoopback() || addr.IsPrivate()
	}
	return request.PrivateName(host)
}

// New returns a client with at most conns connections, which close when ctx ends.
func New(ctx context.Context, u *url.URL, conns int, timeout time.Duration) *Client {
	secure := u.Scheme == "https"
	c := &Client{url: u.String(), timeout: timeout}
	c.host = fasthttp.HostClient{
		Addr: fasthttp.AddMissingPort(u.Host, secure), IsTLS: secure, Name: "signalbox",
		MaxConns: conns, MaxConnWaitTimeout: timeout, MaxIdleConnDuration: idleTime,
		WriteTimeout:   timeout, // also the only bound on a TLS handshake
		ReadBufferSize: maxHeadBytes, MaxResponseBodySize: maxBodyBytes,
		DisablePathNormalizing: true, SecureErrorLogMessage: true,
		MaxIdemponentCallAttempts: 2, RetryIfErr: c.retry,
		Dial: func(addr string) (net.Conn, error) {
			conn, err := (&net.Dialer{Timeout: timeout}).DialContext(ctx, "tcp", addr)
			if err != nil {
				return nil, err
			}
			return &boundConn{conn, context.AfterFunc(ctx, func() { _ = conn.Close() })}, nil
		},
	}
	return c
}

// retry repeats a call only if it met a connection that the server had closed.
// The other idle ones are then likely to be closed too.
func (c *Client) retry(_ *fasthttp.Request, _ int, err error) (resetTimeout, retry bool) {
	retry = errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	if retry {
		c.host.CloseIdleConnections()
	}
	return false, retry
}

// boundConn is a connection that ends with a context.
type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}

// Field is a header line. One with an empty value is left out.
type Field struct{ Name, Value string }

// StatusError is an answer with a status that the caller cannot use.
type StatusError int

func (e StatusError) Error() string { return fmt.Sprintf("the answer has status %d", int(e)) }

// Do makes one call. It returns within the client's timeout, or by ctx's deadline if that is earlier.
// The status must be 200, or for a POST any 2xx.
func (c *Client) Do(ctx context.Context, method string, body []byte, header ...Field) ([]byte, error) {
	request, response := fasthttp.AcquireRequest(), fasthttp.AcquireResponse()
	defer fasthttp.ReleaseRequest(request)
	defer fasthttp.ReleaseResponse(response)
	request.SetRequestURI(c.url)
	request.Header.SetMethod(method)
	request.SetBodyRaw(body)
	for _, field := range header {
		if field.Name == fasthttp.HeaderCookie {
			request.Header.DisableSpecialHeader() // or fasthttp would parse the cookies and write them its own way
		}
		if field.Value != "" {
			request.Header.Set(field.Name, field.Value)
		}
		request.Header.EnableSpecialHeader()
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	deadline, _ := ctx.Deadline()
	if err := c.host.DoDeadline(request, response, deadline); err != nil {
		return nil, err
	}
	if status := response.StatusCode(); status/100 != 2 || status != fasthttp.StatusOK && method != fasthttp.MethodPost {
		return nil, StatusError(status)
	}
	return bytes.Clone(response.Body()), nil
}
