package centrifuge_test

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// expectChanges reads one join, or one leave, of each of the users, in any order.
func (c *client) expectChanges(change string, users ...string) {
	c.t.Helper()
	var got []string
	for range users {
		var message struct{ Push map[string]json.RawMessage }
		var body struct{ Info clientInfo }
		_ = json.Unmarshal([]byte(c.Read()), &message)
		_ = json.Unmarshal(message.Push[change], &body)
		got = append(got, body.Info.User)
	}
	slices.Sort(got)
	if !slices.Equal(got, users) {
		c.t.Fatalf("got a %s of %q; want %q", change, got, users)
	}
}

func TestNewRulesMakeMembersOfThePresentSubscribersAndEndThat(t *testing.T) {
	cluster := gt.OnNATS(natstest.Single(t).URL())
	here, there := gt.Start(t, cluster, everyProtocol, withTokens), gt.Start(t, cluster, everyProtocol, withTokens)
	ann, bob := connect(t, here.Target, named(t, "ann")), connect(t, there.Target, named(t, "bob"))
	ann.ok(`"subscribe":{"channel":"room","join_leave":true}`)
	bob.subscribe("room")
	there.Stream("/events?topic=room", "Authorization", "Bearer "+named(t, "cat"))
	gt.OpenStream(t, "http://"+here.Admins[0]+"/api/events?topic=room") // a back end is no member
	poll(t, here.Target, "dan", "subscribe")
	late := connect(t, there.Target, named(t, "eve"))
	presence := func(on bool) {
		if err := here.SetTopicRules(t.Context(), []gateway.TopicRule{{Match: "room", Presence: &on}}); err != nil {
			t.Fatal(err)
		}
	}

	for range 2 {
		presence(true)
		ann.expectChanges("join", "ann", "bob", "cat", "dan")
		late.subscribe("room")
		ann.expectMember("join", "eve")
		for _, n := range []*gt.Node{here, there} {
			if got := listed(t, n.Admins[0]); !slices.Equal(got, []string{"ann", "bob", "cat", "dan", "eve"}) {
				t.Errorf("the members are %q", got)
			}
		}
		presence(false)
		ann.expectChanges("leave", "bob", "cat", "dan", "eve")
		late.ok(`"unsubscribe":{"channel":"room"}`)
		if got := listed(t, there.Admins[0]); got != nil {
			t.Errorf("the members are %q", got)
		}
		ann.quiet()
	}
}
