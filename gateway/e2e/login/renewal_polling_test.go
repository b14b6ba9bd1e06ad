package login

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestPresenceShowsTheNewestTokenOfAPollingSubscriber(t *testing.T) {
	t.Parallel()
	nodes := spawn(t, 2, nil, "--enable-jwt-auth", "--jwt-secret", secret, "--presence", "room").targets()
	tokenWith := func(name string, age time.Duration) string {
		return signed(fmt.Sprintf(`"sub":"ann","info":%q,"iat":%d,%s`, name, time.Now().Add(-age).Unix(), everything))
	}
	const path = "/signal?subscriber_id=1&access_token="
	first, renewed := tokenWith("Ann", time.Hour), tokenWith("Anne", time.Minute)
	watcher := nodes[1].Stream("/events?topic=room&presence=1&access_token=" + tokenOf("bob", time.Time{}).token)
	watcher.Next() // its own join
	expectEvent := func(name, text string) {
		t.Helper()
		if event := watcher.Next(); event.Name != name || !strings.Contains(event.Data, text) {
			t.Fatalf("got %+v, want %q with %s", event, name, text)
		}
	}

	postSignal(t, nodes[0], path+first, `{"type":"subscribe","topics":["room"]}`)
	expectEvent("join", `"conn_info":"Ann"`)
	postSignal(t, nodes[0], path+renewed, `{"type":"publish","topic":"room","data":1}`)
	expectEvent("", `"conn_info":"Anne"`)
	nodes[0].Do("GET", path+first, "") // an EventSource keeps its first URL
	for _, g := range nodes {
		if members := callAPI(t, g, "GET /api/topics/room", "", http.StatusOK); !strings.Contains(members, `"user":"ann","info":"Anne"`) {
			t.Errorf("the members are %s", members)
		}
	}
	postSignal(t, nodes[0], path+first, `{"type":"unsubscribe","topics":["room"]}`)
	expectEvent("leave", `"conn_info":"Anne"`)
}
