//go:build soak

package soak

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coder/websocket"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// kinds is the clients that come and go. Each uses fresh names wherever the
// gateway is meant to forget them.
var kinds = map[string]func(addr string, n int) error{
	"packets": func(addr string, n int) error {
		return talk(addr, "/peers?presence=1", n, `"peers"`, fmt.Sprintf(`{"type":2,"topic":"p%d"}`, n))
	},
	"signalling": func(addr string, n int) error {
		return talk(addr, "/", n, `"clients"`, fmt.Sprintf(`{"type":"subscribe","topics":["s%d","all"]}`, n),
			fmt.Sprintf(`{"type":"publish","topic":"all","data":"%s"}`, strings.Repeat("x", n%2000)))
	},
	"icepeak": func(addr string, n int) error {
		if err := request("PUT", addr, fmt.Sprint("/icepeak/k", n%50), fmt.Sprint(n), http.StatusAccepted); err != nil {
			return err
		}
		return talk(addr, "/?method=reusable", n, fmt.Sprint(`"value":`, n), fmt.Sprintf(`{"type":"subscribe","paths":["k%d","gone/%d"]}`, n%50, n))
	},
	"seed": func(addr string, n int) error {
		return talk(addr, "/seed", n, `"new"`, fmt.Sprintf(`{"type":"subscribe","queueId":"empty%d"}`, n),
			fmt.Sprintf(`{"type":"subscribe","queueId":"q%d","nonce":%d}`, n%10, n/10),
			fmt.Sprintf(`{"type":"send","message":{"queueId":"q%d","nonce":%d,"signature":"s","content":"c","contentIV":"v"}}`, n%10, n/10))
	},
	"polling": func(addr string, n int) error {
		path := fmt.Sprint("/signal?subscriber_id=", n)
		message := url.QueryEscape(fmt.Sprintf(`{"type":"subscribe","topics":["all","h%d"]}`, n))
		if err := request("POST", addr, path+"&message="+message, "", http.StatusOK); err != nil {
			return err
		}
		if err := request("GET", addr, path+"&wait=0.05", "", http.StatusOK); err != nil {
			return err
		}
		return vanish(addr, n, get(path), "retry")
	},
	"events": func(addr string, n int) error {
		return vanish(addr, n, get(fmt.Sprint("/events?topic=all&topic=e", n)), "200 OK")
	},
	"half an upload": func(addr string, n int) error {
		return vanish(addr, n, "PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 99999\r\n\r\n"+strings.Repeat(" ", 20_000), "100")
	},
	"half a message": func(addr string, n int) error {
		return vanish(addr, n, gt.Handshake("/peers")+gt.Frame(gt.Text, strings.Repeat(" ", 20_000)), "101")
	},
	"never reads": func(addr string, n int) error {
		time.Sleep(20 * *pause)
		echo := gt.Frame(gt.Fin|gt.Text, `{"type":1,"topic":"","data":"`+strings.Repeat("x", 60_000)+`"}`)
		return vanish(addr, n, gt.Handshake("/peers")+strings.Repeat(echo, 100), "101")
	},
}

func get(path string) string {
	return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n"
}

// talk sends messages, reads up to one that holds awaited, and leaves, politely or not.
func talk(addr, path string, n int, awaited string, messages ...string) error {
	conn, _, err := gt.TryDial("ws://"+addr+path, &websocket.DialOptions{CompressionMode: websocket.CompressionMode(n % 3)})
	if err != nil {
		return err
	}
	defer func() { _ = conn.CloseNow() }()
	ctx, cancel := context.WithTimeout(context.Background(), gt.Patience)
	defer cancel()
	for _, message := range messages {
		if err := conn.Write(ctx, websocket.MessageText, []byte(message)); err != nil {
			return err
		}
	}
	for got := []byte{}; !strings.Contains(string(got), awaited); {
		_, got, err = conn.Read(ctx)
		if err != nil {
			return err
		}
	}
	if n%2 == 0 {
		return conn.Close(websocket.StatusNormalClosure, "")
	}
	return nil
}

// vanish sends bytes, reads up to a line that holds awaited, and closes or resets.
func vanish(addr string, n int, sent, awaited string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(gt.Patience))
	_ = conn.(*net.TCPConn).SetLinger(n%2 - 1)
	_, err = io.WriteString(conn, sent)
	for line, lines := "", bufio.NewReader(conn); err == nil && !strings.Contains(line, awaited); {
		line, err = lines.ReadString('\n')
	}
	return err
}

func request(method, addr, path, body string, status int) error {
	r, err := gt.TryDo(method, "http://"+addr+path, body)
	if err == nil && r.Status != status {
		err = fmt.Errorf("%s %s: %d %s", method, path, r.Status, r.Body)
	}
	return err
}
