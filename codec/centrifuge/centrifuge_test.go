package centrifuge

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/identity"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

func decode(line string) (c Command, err error) {
	members, inner, err := jsonscan.Depth(jsonscan.MaxDepth).Nested(nil, nil, []byte(line))
	if err == nil {
		err = c.Decode(members, inner)
	}
	return c, err
}

func TestDecode(t *testing.T) {
	a := []byte("a")
	for line, want := range map[string]Command{
		`{}`:                  {},
		`{"id":0,"new":1}`:    {},
		`{"send":{"data":1}}`: {Method: Send},
		`{"id":4294967295,"subscribe":null,"connect":{"token":"t","name":"js"}}`: {ID: 1<<32 - 1, Method: Connect, Token: "t"},
		`{"publish":{"data": null ,"channel":"\u0061"},"id":1}`:                  {ID: 1, Method: Publish, Channel: a, Data: []byte("null")},
		`{"id":1,"subscribe":{"channel":"a","offset":4,"epoch":"e"}}`:            {ID: 1, Method: Subscribe, Channel: a},
		`{"id":1,"subscribe":{"channel":"a","recover":true,"offset":18446744073709551615,"join_leave":true,"flag":3,"tf":{}}}`: {
			ID: 1, Method: Subscribe, Channel: a, Since: &Position{Offset: 1<<64 - 1}, JoinLeave: true, RejectUnrecovered: true, Filtered: true,
		},
		`{"id":1,"history":{"since":{"epoch":"e","offset":2},"channel":"a","limit":-1,"reverse":true}}`: {
			ID: 1, Method: History, Channel: a, Since: &Position{"e", 2}, Limit: -1, Reverse: true,
		},
	} {
		if got, err := decode(line); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is %+v, %v", line, got, err)
		}
	}
}

func TestAnErrorNamesTheMember(t *testing.T) {
	for line, want := range map[string]string{
		`{"id":1,"connect":7}`:                                      `"connect" must be an object`,
		`{"id":1,"refresh":{"token":7}}`:                            `"token" must be a string of whole Unicode characters`,
		`{"id":1,"presence":{"channel":""}}`:                        `"channel" must be a string that is not empty`,
		`{"id":1,"history":{"channel":"a","since":{"offset":"1"}}}`: `"offset" must be a whole number that is not negative`,
	} {
		if c, err := decode(line); err == nil || err.Error() != want || c.ID != 1 {
			t.Errorf("%s gives id %d and %v", line, c.ID, err)
		}
	}
}

func TestAPublishIsDecodedWithoutAllocating(t *testing.T) {
	members, inner, _ := jsonscan.Depth(jsonscan.MaxDepth).Nested(nil, nil, []byte(`{"id":1,"publish":{"channel":"a","data":{"n":1}}}`))
	var c Command
	if n := testing.AllocsPerRun(10, func() { _ = c.Decode(members, inner) }); n > 0 || c.Data == nil {
		t.Errorf("%v allocations for %+v", n, c)
	}
}

func TestReplies(t *testing.T) {
	two := []Publication{{Data: []byte("1"), Offset: 3}, {Data: []byte("2"), Sender: identity.Client{ID: 7}, Offset: 4}}
	const listed = `"publications":[{"data":1,"offset":3},{"data":2,"info":{"user":"","client":"7"},"offset":4}]`
	for want, got := range map[string][]byte{
		`{"id":1,"error":{"code":100,"message":"m","temporary":true}}`:                  AppendError(nil, 1, &Error{Internal, "m", true}),
		`{"id":1,"error":{"code":107,"message":""}}`:                                    AppendError(nil, 1, &Error{Code: BadRequest}),
		`{"id":1,"connect":{"client":"7"}}`:                                             AppendConnectReply(nil, 1, ConnectResult{Client: 7}),
		`{"id":1,"connect":{"client":"7","ping":2,"pong":true,"expires":true,"ttl":9}}`: AppendConnectReply(nil, 1, ConnectResult{7, 9, 2}),
		`{"id":1,"sub_refresh":{}}`:                                                     AppendRefreshReply(nil, 1, SubRefresh, 0),
		`{"id":1,"subscribe":{}}`:                                                       AppendSubscribeReply(nil, 1, SubscribeResult{}),
		`{"id":1,"history":{"epoch":"e","offset":4,` + listed + `}}`:                    AppendHistoryReply(nil, 1, Position{"e", 4}, two),
		`{"id":1,"presence":{"presence":{}}}`:                                           AppendPresenceReply(nil, 1, nil),
		`{"id":1,"subscribe":{"recoverable":true,"positioned":true,"epoch":"e","offset":2,"was_recovering":true,"recovered":true,` + listed + `}}`: AppendSubscribeReply(
			nil, 1, SubscribeResult{0, &Position{"e", 2}, true, true, two}),
	} {
		if string(got) != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

// Whatever a client sends is refused, or comes out as one line of the same JSON.
func FuzzAPublishReachesSubscribersUnchanged(f *testing.F) {
	f.Add(`{"id":1,"publish":{"channel":"a\"\n","data":[1,`+"\r\n"+`"\u2028"]}}`, "us\"er")
	f.Add(`{"id":1,"history":{"channel":"a","since":{"offset":1e3}}}`, "")
	f.Fuzz(func(t *testing.T, line, user string) {
		c, err := decode(line)
		if errors.Is(err, ErrNoID) && c.ID != 0 {
			t.Fatalf("the id is %d", c.ID)
		}
		if err != nil || c.Method != Publish || c.Type != 0 {
			return
		}
		sender := identity.Client{ID: 1, User: user, Info: string(c.Data)}
		push := AppendPublicationPush(nil, c.Channel, Publication{Data: c.Data, Sender: sender})
		var got struct {
			Push struct {
				Channel string
				Pub     struct{ Data json.RawMessage }
			}
		}
		if err := json.Unmarshal(push, &got); err != nil || slices.Contains(push, '\n') {
			t.Fatalf("%q: %v", push, err)
		}
		var sent, received bytes.Buffer
		_, _ = json.Compact(&sent, c.Data), json.Compact(&received, got.Push.Pub.Data)
		if got.Push.Channel != string(c.Channel) || sent.String() != received.String() {
			t.Fatalf("%s became %s", line, push)
		}
	})
}
