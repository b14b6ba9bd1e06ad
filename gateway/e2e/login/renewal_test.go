package login

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// spawnNaming starts a gateway whose back end takes any token as Ann's, with the token as her info.
func spawnNaming(t *testing.T) (connect func(token string) *gt.Socket) {
	backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"sub":"ann","info":%q,"signalbox":{"subscribe":["*"]}}`, strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
	}))
	t.Cleanup(backEnd.Close)
	g := gt.Spawn(t, t.TempDir(), "--auth-url", backEnd.URL, "--presence", "room")
	return func(token string) *gt.Socket {
		s := g.Dial("/connection/websocket")
		s.Send(`{"id":1,"connect":{"token":%q}}`, token)
		s.Read()
		return s
	}
}

func TestPresenceShowsTheInfoOfTheRenewedToken(t *testing.T) {
	t.Parallel()
	connect := spawnNaming(t)
	ann, other := connect("old"), connect("other")
	ann.Send(`{"id":2,"subscribe":{"channel":"room"}}`)
	ann.Read()
	other.Send(`{"id":2,"subscribe":{"channel":"room","join_leave":true}}`)
	other.Read()
	other.Read() // its own join
	ann.Send(`{"id":3,"refresh":{"token":"new"}}`)
	ann.Expect(`{"id":3,"refresh":{}}`)

	other.Send(`{"id":3,"presence":{"channel":"room"}}`)
	if got := other.Read(); !strings.Contains(got, `"conn_info":"new"`) || strings.Contains(got, `"old"`) {
		t.Errorf("the members are %s", got)
	}
	ann.Send(`{"id":4,"unsubscribe":{"channel":"room"}}`)
	if got := other.Read(); !strings.Contains(got, `"leave"`) || !strings.Contains(got, `"conn_info":"new"`) {
		t.Errorf("the leave is %s", got)
	}
}

// centrifuge-go would give the subscription up after a final error, though it is already subscribing again.
func TestARenewalThatComesAfterItsSubscriptionHasEndedGetsATemporaryError(t *testing.T) {
	t.Parallel()
	s := spawnNaming(t)("key")
	s.Send(`{"id":2,"sub_refresh":{"channel":"room","token":"late"}}`)
	if got := s.Read(); !strings.Contains(got, `"temporary":true`) {
		t.Errorf("got %s", got)
	}
}
