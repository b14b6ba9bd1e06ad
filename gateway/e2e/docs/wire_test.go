package docs

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// The checks of the text blocks that show a gateway's messages. Each has a real gateway send the same.

var (
	eventField = regexp.MustCompile(`^((retry|id|event|data): .+\n)+$`)
	// Ids differ from run to run, so only their form is compared.
	idPart   = regexp.MustCompile(`[0-9a-z]+`)
	clientID = regexp.MustCompile(`"client":"\d+"`)
)

// shownEvent reads a block of server-sent events that holds one, and the topic in its data.
func shownEvent(t *testing.T, text string) (event gt.Event, topic string) {
	events, named := gt.Events(text+"\n"), regexp.MustCompile(`"topic":"([^"]+)"`).FindStringSubmatch(text)
	if !eventField.MatchString(text) || len(events) != 1 || named == nil {
		t.Fatal("the block is not one event with a topic")
	}
	return events[0], named[1]
}

func wantEvent(t *testing.T, got, shown gt.Event) {
	if got.Name != shown.Name || idPart.ReplaceAllString(got.ID, "x") != idPart.ReplaceAllString(shown.ID, "x") {
		t.Errorf("got %+v", got)
	}
	gt.EqualJSON(t, clientID.ReplaceAllString(got.Data, `"client":""`), clientID.ReplaceAllString(shown.Data, `"client":""`))
}

func checkPublication(t *testing.T, text string, options ...gt.Option) {
	shown, topic := shownEvent(t, text)
	g := gt.Start(t, options...)
	stream := g.Stream("/events?topic=" + topic)
	g.Admin("POST", "/api/publish", shown.Data)
	wantEvent(t, stream.Next(), shown)
}

func checkEvent(t *testing.T, text string) { checkPublication(t, text) }

func checkEventWithHistory(t *testing.T, text string) {
	checkPublication(t, text, func(c *gateway.Config) { c.History.Topics = []string{"*"} })
}

func checkJoin(t *testing.T, text string) {
	const secret = "a secret that only these tests know"
	shown, topic := shownEvent(t, text)
	g := gt.Start(t, func(c *gateway.Config) {
		c.Auth.Enabled, c.Auth.Secret, c.Grants.Subscribe, c.Presence.Topics = true, secret, []string{"*"}, []string{"*"}
	})
	claims := jwt.MapClaims{"sub": "ann", "info": json.RawMessage(`{"name":"Ann"}`)}
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	wantEvent(t, g.Stream("/events?presence=1&topic="+topic+"&access_token="+token).Next(), shown)
}

func checkPoll(t *testing.T, text string) {
	shown, topic := shownEvent(t, text)
	g := gt.Start(t)
	poller := gt.Poller{Target: g.Target, ID: "1"}
	poller.Post(`{"type":"subscribe","topics":[%q]}`, topic)
	poller.Post(strings.Trim(shown.Data, "[]"))
	body := g.Do("GET", poller.Path()+"&wait=30", "").Body
	if retry, _, _ := strings.Cut(text, "\n"); !strings.HasPrefix(body, retry+"\n") || len(gt.Events(body)) != 1 {
		t.Fatalf("got %q", body)
	}
	wantEvent(t, gt.Events(body)[0], shown)
}

// replay sends the lines that start with sent, and expects the others. In those, "..." stands for any string.
// cause, if not nil, is called before each of them is awaited.
func replay(t *testing.T, s *gt.Socket, text, sent string, cause func(message string)) {
	for line := range strings.Lines(text) {
		direction, message, _ := strings.Cut(strings.TrimSpace(line), " ")
		if direction == sent {
			s.Send(message)
			continue
		}
		if cause != nil {
			cause(message)
		}
		got := s.Read()
		for _, elided := range regexp.MustCompile(`("\w+":)"\.\.\."`).FindAllStringSubmatch(message, -1) {
			got = regexp.MustCompile(elided[1]+`"[^"]*"`).ReplaceAllLiteralString(got, elided[0])
		}
		gt.EqualJSON(t, got, message)
	}
}

func checkIcepeakTranscript(t *testing.T, text string) {
	g := gt.Start(t, func(c *gateway.Config) { c.Icepeak.FirstSubscriptionDeadline = gt.Patience })
	g.Do("PUT", "/icepeak/users/ann", `{"status":"away"}`)
	replay(t, g.Dial("/icepeak?method=reusable"), text, "→", func(message string) {
		var update struct {
			Type, Path string
			Value      json.RawMessage
		}
		if json.Unmarshal([]byte(message), &update) == nil && update.Type == "update" {
			g.Do("PUT", "/icepeak/"+update.Path, string(update.Value))
		}
	})
}

// checkSeedTranscript has a second gateway on loopback stand in for the other server.
func checkSeedTranscript(t *testing.T, text string) {
	other := fmt.Sprintf("ws://%s/seed", gt.Start(t).Addr)
	g := gt.Start(t, func(c *gateway.Config) { c.Seed.ForwardAllow = []string{other} })
	replay(t, g.Dial("/seed"), regexp.MustCompile(`wss?://[^"]+`).ReplaceAllLiteralString(text, other), ">", nil)
}
