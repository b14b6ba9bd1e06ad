package seed

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

var requests = []struct {
	text string
	want string // type, queue, nonce, URL and object
	err  error
}{
	{text: `{"type":"ping"}`, want: "2||0||"},
	{text: "\ufeff" + `{"type":"ping","\u0074ype":"init"}` + "\r\n", want: "1||0||"},
	{text: `{"type":"subscribe","queueId":"a\/b"}`, want: "4|a/b|0||"},
	{text: `{"type":"subscribe","queueId":"q","nonce":null}`, want: "4|q|0||"},
	{text: `{"nonce":7,"queueId":"q","type":"subscribe"}`, want: "4|q|7||"},
	{text: `{"type":"send","message":{"queueId":"x", "nonce":2,"queueId":"q"}}`, want: `3|q|2||{"queueId":"x", "nonce":2,"queueId":"q"}`},
	{text: `{"type":"forward","url":"u","request":{"type":"what"}}`, want: `6||0|u|{"type":"what"}`},
	{text: `{"Type":"ping"}`, err: errType},
	{text: `{"type":"send","content":"..."}`, err: errMessage},
	{text: `{"type":"send","message":[]}`, err: errMessage},
	{text: `{"type":"send","message":{"queueId":"q"}}`, err: errNonce},
	{text: `{"type":"send","message":{"queueId":5,"nonce":0}}`, err: errQueue},
	{text: `{"type":"subscribe","queueId":"\ud800"}`, err: errQueue},
	{text: `{"type":"subscribe","queueId":"q","nonce":-1}`, err: errNonce},
	{text: `{"type":"subscribe","queueId":"q","nonce":"1"}`, err: errNonce},
	{text: `{"type":"subscribe","queueId":"q","nonce":0.5}`, err: errNonce},
	{text: `{"type":"connect"}`, err: errURL},
	{text: `{"type":"forward","url":"u"}`, err: errRequest},
	{text: `{"type":"forward","url":"u","request":{"type":"connect"}}`, err: errNested},
	{text: `{"type":"forward","url":"u","request":{"TYPE":"\u0066orward","type":"ping"}}`, err: errNested},
}

func TestRequestsAreReadOrRefusedByCause(t *testing.T) {
	for _, c := range requests {
		members, inner, err := jsonscan.Depth(jsonscan.MaxDepth).Nested(nil, nil, []byte(c.text))
		if err != nil {
			t.Fatal(err)
		}
		r, err := Decode(members, inner)
		got := fmt.Sprintf("%d|%s|%d|%s|%s", r.Type, r.Queue, r.Nonce, r.URL, r.Object)
		if !errors.Is(err, c.err) || err == nil && got != c.want {
			t.Errorf("%s: got %s, %v; want %s, %v", c.text, got, err, c.want, c.err)
		}
	}
}

func FuzzEveryReplyIsJSON(f *testing.F) {
	for _, c := range requests {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		members, inner, err := jsonscan.Depth(jsonscan.MaxDepth).Nested(nil, nil, text)
		if err != nil {
			return
		}
		r, err := Decode(members, inner)
		cause := errors.New(string(text))
		replies := [][]byte{AppendRefusal(nil, r.Type, cause), AppendWait(nil, string(r.Queue)), AppendDisconnected(nil, string(r.URL), string(text))}
		if err == nil && r.Object != nil {
			replies = append(replies, AppendForward(nil, string(r.URL), AppendNew(nil, r.Object)))
		}
		for _, reply := range replies {
			if !json.Valid(reply) {
				t.Errorf("not JSON: %s", reply)
			}
		}
	})
}
