package gateway_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

type nameKey struct{}

func admitByQuery(h *gateway.Handshake) error {
	switch query := h.Request.URL.Query(); query.Get("as") {
	case "stranger":
		return &gateway.Refusal{}
	case "early":
		return fmt.Errorf("wrapped: %w", &gateway.Refusal{Status: http.StatusTooManyRequests, Message: "not <yet>", Header: http.Header{
			"Retry-After": {"7"}, "Content-Length": {"1"}, "X-Note": {"a\r\nX-Forged: b"},
		}})
	case "success":
		return &gateway.Refusal{Status: http.StatusOK}
	case "error":
		return errors.New("a secret of the database")
	case "panic":
		panic("in Admit")
	default:
		if query.Has("speak") {
			h.Subprotocol = query.Get("speak")
		}
		h.Request = h.Request.WithContext(context.WithValue(h.Request.Context(), nameKey{}, query.Get("as")))
		return nil
	}
}

func greet(c *gateway.Client, r *http.Request) gateway.Handler {
	_ = c.Send(fmt.Appendf(nil, "%v speaks %q, %v", r.Context().Value(nameKey{}), c.Subprotocol(), r.Context().Err()))
	return gateway.Handler{Message: func(data []byte, _ bool) { _ = c.Send(fmt.Append(nil, len(data))) }}
}

func TestAdmitRefusesWithAStatusBeforeTheUpgrade(t *testing.T) {
	g := gt.New(t, socketsOnly)
	must(t, g.HandleSocketWith("/app", gateway.SocketOptions{Admit: admitByQuery}, greet))
	must(t, g.HandleStreamWith("/app", gateway.StreamOptions{Admit: admitByQuery}, greet))
	g.Serve()
	for _, c := range []struct {
		query  string
		status int
		says   string
	}{
		{"as=stranger", 403, "Forbidden"}, {"as=early", 429, "not <yet>"}, {"as=success", 500, "Internal Server Error"},
		{"as=error", 500, "Internal Server Error"}, {"as=panic", 500, "internal error"}, {"speak=unoffered", 500, "Internal Server Error"},
	} {
		for _, head := range []string{gt.Handshake("/app?" + c.query), "GET /app?" + c.query + " HTTP/1.1\r\nHost: localhost\r\n\r\n"} {
			conn := g.Raw()
			conn.Send(head)
			r := conn.Response()
			if r.Status != c.status || r.Body != `{"result":"error","error":"`+c.says+`"}` || r.Header.Get("X-Forged") != "" ||
				c.status == 429 && strings.Join(r.Header.Values("Retry-After"), ",") != "7" {
				t.Errorf("%.40q got %+v", head, r)
			}
		}
	}
	if !strings.Contains(g.Logs(), "a secret of the database") {
		t.Error("Admit's error was not logged")
	}
	if got := g.Stream("/app?as=ann").Next().Data; got != `ann speaks "", <nil>` {
		t.Errorf("a stream got %q", got)
	}
}

func TestAdmitMayBlockWhileTheLoopServesOthers(t *testing.T) {
	g := gt.New(t, socketsOnly, func(c *gateway.Config) { c.Loops = 1 })
	waiting, release := make(chan struct{}), make(chan struct{})
	must(t, g.HandleSocketWith("/app", gateway.SocketOptions{Admit: func(*gateway.Handshake) error {
		close(waiting)
		<-release
		return nil
	}}, greet))
	g.Serve()
	w := gt.NewWire(t, g.Raw().TCPConn)
	w.Send(gt.Handshake("/app") + gt.Frame(gt.Fin|gt.Text, "sent early"))
	<-waiting
	g.Subscribe("the loop is free")
	close(release)
	w.ExpectStatus(http.StatusSwitchingProtocols)
	w.Next()
	w.Expect(gt.Fin|gt.Text, "10")
}

func TestAdmitsContextEndsAfterTheHeadTimeout(t *testing.T) {
	t.Parallel()
	g := gt.New(t, socketsOnly, func(c *gateway.Config) { c.HeadTimeout = 2 * time.Second })
	must(t, g.HandleSocketWith("/app", gateway.SocketOptions{Admit: func(h *gateway.Handshake) error {
		<-h.Request.Context().Done()
		return h.Request.Context().Err()
	}}, greet))
	g.Serve()
	if _, status, _ := gt.TryDial("ws://"+g.Addr+"/app", nil); status != http.StatusServiceUnavailable {
		t.Errorf("got %d", status)
	}
}

func TestAHandlerChoosesItsSubprotocol(t *testing.T) {
	g := gt.New(t, socketsOnly)
	must(t, g.HandleSocketWith("/app", gateway.SocketOptions{Admit: admitByQuery, Subprotocols: []string{"v2", "mqtt"}}, greet))
	g.Serve()
	for _, c := range [][3]string{{"", "mqtt v2", "v2"}, {"", "json mqtt", "mqtt"}, {"", "json", ""}, {"&speak=json", "v2 json", "json"}} {
		s := gt.DialURL(t, "ws://"+g.Addr+"/app?as=ann"+c[0], &websocket.DialOptions{Subprotocols: strings.Fields(c[1])})
		if got := s.Read(); s.Conn.Subprotocol() != c[2] || got != fmt.Sprintf("ann speaks %q, <nil>", c[2]) {
			t.Errorf("%q: the client has %q, and the handler says %s", c, s.Conn.Subprotocol(), got)
		}
	}
}

func TestAHandlerHasItsOwnLimitInBytes(t *testing.T) {
	g := gt.New(t, socketsOnly, func(c *gateway.Config) { c.Compression = true })
	limits := []int{10, 1 << 20}
	for _, most := range limits {
		must(t, g.HandleSocketWith(fmt.Sprint("/", most), gateway.SocketOptions{MaxMessageBytes: most}, greet))
	}
	for _, bad := range []gateway.SocketOptions{{MaxMessageBytes: -1}, {Subprotocols: []string{"a b"}}, {Subprotocols: []string{""}}} {
		if g.HandleSocketWith("/bad", bad, greet) == nil {
			t.Errorf("%+v was taken", bad)
		}
	}
	g.Serve()
	for _, most := range limits {
		for _, mode := range []websocket.CompressionMode{websocket.CompressionDisabled, websocket.CompressionNoContextTakeover} {
			s := gt.DialURL(t, fmt.Sprintf("ws://%s/%d", g.Addr, most), &websocket.DialOptions{CompressionMode: mode})
			s.Read()
			s.SendBinary(make([]byte, most))
			s.Expect("%d", most)
			s.Send("%s", strings.Repeat("é", most/2)+"x")
			if reason := s.ExpectClose(1009); reason != fmt.Sprintf("the message is larger than %d bytes", most) {
				t.Errorf("the reason is %q", reason)
			}
		}
	}
}

func TestAHandlerClosesWithACodeAndAReason(t *testing.T) {
	g := gt.New(t, socketsOnly)
	open := func(c *gateway.Client, _ *http.Request) gateway.Handler {
		for _, code := range []int{0, 999, 1005, 1006, 1015, 2999, 5000, 1<<16 + 4000, -1} {
			if c.CloseWith(code, "") == nil {
				t.Errorf("code %d was taken", code)
			}
		}
		if c.CloseWith(4000, strings.Repeat("x", 124)) == nil || c.CloseWith(4000, "\xff") == nil {
			t.Error("a bad reason was taken")
		}
		if err := errors.Join(c.Send([]byte("last")), c.CloseWith(4001, "game över")); err != nil {
			t.Error(err)
		}
		if err := c.CloseWith(4002, ""); !errors.Is(err, gateway.ErrClosed) {
			t.Errorf("a second close gives %v", err)
		}
		return gateway.Handler{}
	}
	must(t, errors.Join(g.HandleSocket("/app", open), g.HandleStream("/app", open)))
	g.Serve()
	if messages, reason := g.Wire("/app").UntilClose(4001); len(messages) != 1 || reason != "game över" {
		t.Errorf("got %q and %q", messages, reason)
	}
	if body := g.Do(http.MethodGet, "/app", "").Body; !strings.HasSuffix(body, "data: last\n\nevent: error\ndata: game över\n\n") {
		t.Errorf("the stream is %q", body)
	}
}
