package signal_test

import (
	"net/url"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// postAsGutenberg sends a message of subscriber p on a new connection, without waiting for the answer.
func postAsGutenberg(g *gt.Target, message string) *gt.Raw {
	query := url.Values{"subscriber_id": {"p"}, "action": {"gutenberg_signaling_server"}, "message": {message}}
	conn := g.Raw()
	conn.Send("POST /signal?" + query.Encode() + " HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n")
	return conn
}

func TestAnAnnouncementThatOvertakesItsSubscribeStillGetsTheOffer(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		stream := g.Stream(gt.Poller{Target: g, ID: "p"}.Path())
		for _, room := range []string{"first", "second"} {
			peer := g.Subscribe(room)
			publication := `{"type":"publish","topic":"` + room + `","data":`
			announce := postAsGutenberg(g, publication+`"announce"}`)
			for range 20 { // a head start
				peer.Ping()
			}
			subscribe := postAsGutenberg(g, `{"type":"subscribe","topics":["`+room+`"]}`)

			peer.Expect(publication + `"announce","clients":2}`)
			stream.Expect("[" + publication + `"announce","clients":2}]`)
			peer.Send(publication + `"offer"}`)
			stream.Expect("[" + publication + `"offer","clients":2}]`)
			if a, s := announce.Response(), subscribe.Response(); a.Status != 200 || s.Status != 200 {
				t.Fatalf("got %+v and %+v", a, s)
			}
		}
	}, topicsOnly)
}

func TestAPublicationGoesOutIfNoSubscribeFollows(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	g.Stream(gt.Poller{Target: g.Target, ID: "p"}.Path())
	peer := g.Subscribe("t")
	if r := postAsGutenberg(g.Target, `{"type":"publish","topic":"t","data":1}`).Response(); r.Status != 200 {
		t.Fatalf("got %+v", r)
	}
	peer.Expect(`{"type":"publish","topic":"t","data":1,"clients":1}`)
	peer.Ping() // so it came once
}
