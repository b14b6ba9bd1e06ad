package compression

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

const (
	key    = "a secret that only these tests know"
	secret = "Zk3vQ9xTb7LmW2cRj8HdY5nPf4GsA6eU"
)

func token(t *testing.T, text string) string {
	t.Helper()
	var claims jwt.MapClaims
	check(t, json.Unmarshal([]byte(text), &claims))
	signed, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(key))
	check(t, err)
	return signed
}

// guessing compares the bytes that a victim gets after a right guess of the secret, and after a wrong one. The wrong
// one has the same letters, so that it takes as many bytes by itself.
func guessing(t *testing.T, wantLeak bool, victimBytes func(guess string) int) {
	t.Helper()
	backwards := []byte(secret)
	slices.Reverse(backwards)
	right, wrong := victimBytes(secret), victimBytes(string(backwards))
	if right == 0 || (right != wrong) != wantLeak {
		t.Errorf("a right guess takes %d bytes, and a wrong one %d", right, wrong)
	}
}

// note is long enough to be compressed.
func note(topic, code string) publication { return text(topic, code+strings.Repeat("-", 150)) }

func (c *client) publish(p publication) {
	c.call(`"publish":{"channel":%q,"data":%s}`, p.Topic, p.Data)
}

// authorised lets everybody read the news, and each user an inbox.
var authorised = []string{"--jwt-secret", key, "--grant-subscribe", "news", "--grant-subscribe", "inbox.{sub}"}

func TestTheSizeOfABatchShowsNothingOfASecret(t *testing.T) {
	for name, publish := range map[string]func(backEnd node, mallory *client, guess string){
		"a back end passes the guess on to the same topic": func(backEnd node, _ *client, guess string) {
			backEnd.publish(note("inbox.ann", secret), note("inbox.ann", guess))
		},
		"the guess is among public topics": func(backEnd node, _ *client, guess string) {
			backEnd.publish(note("news", "a"), note("news", guess), note("inbox.ann", secret), note("news", "b"))
		},
		"a publisher may not subscribe": func(backEnd node, mallory *client, guess string) {
			backEnd.publish(note("inbox.ann", secret))
			mallory.publish(note("inbox.ann", guess))
		},
		"a client passes both on": func(_ node, relay *client, guess string) {
			relay.publish(note("inbox.ann", secret))
			relay.publish(note("inbox.ann", guess))
		},
		"a topic is spelled like the grant": func(backEnd node, _ *client, guess string) {
			backEnd.publish(note("inbox.{sub}", secret), note("news", guess))
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, subscribe subscriber) {
				victimBytes := func(flags ...string) func(string) int {
					n := start(t, append(flags, longDelay)...)
					writer := centrifuge(t, n.Raw().TCPConn, token(t, `{"sub":"mallory","signalbox":{"publish":["*"]}}`))
					ann := token(t, `{"sub":"ann","signalbox":{"subscribe":["*"]}}`)
					return func(guess string) int {
						victim := subscribe(t, n.Raw().TCPConn, ann, "news", "inbox.ann", "inbox.{sub}")
						defer victim.Close()
						n.publish(note("news", "first"))
						victim.read()
						victim.bytesRead()
						publish(n, writer, guess)
						last, got := n.hurry("news", victim), ""
						for message := victim.read(); !last.isIn(message); message = victim.read() {
							got += message
						}
						if !strings.Contains(got, secret) || !strings.Contains(got, guess) {
							t.Fatalf("got only %s", got)
						}
						return victim.bytesRead()
					}
				}
				guessing(t, false, victimBytes(authorised...))
				// Where all may read both, they do share a batch. So this test can see a leak.
				guessing(t, true, victimBytes("--jwt-secret", key, "--grant-subscribe", "*"))
			})
		})
	}
}

func TestTheSizeOfAHistoryPageShowsNothingOfASecret(t *testing.T) {
	for name, command := range map[string]string{
		"history":  `"history":{"channel":%q,"limit":10}`,
		"recovery": `"subscribe":{"channel":%q,"recover":true,"offset":0}`,
	} {
		t.Run(name, func(t *testing.T) {
			n := start(t, append(authorised, "--history", "*")...)
			replyBytes := func(user, topic, guess string) (wire, plain int) {
				n.publish(note(topic, secret), note(topic, guess))
				victim := centrifuge(t, n.Raw().TCPConn, token(t, `{"sub":"`+user+`"}`))
				victim.bytesRead()
				reply := victim.call(command, topic)
				if !strings.Contains(reply, secret) || !strings.Contains(reply, guess) {
					t.Fatalf("got %s", reply)
				}
				return victim.bytesRead(), len(reply)
			}
			guessing(t, false, func(guess string) int {
				wire, _ := replyBytes(guess[:1], "inbox."+guess[:1], guess)
				return wire
			})
			if wire, plain := replyBytes("ann", "news", secret); wire >= plain {
				t.Errorf("a public page of %d bytes takes %d", plain, wire)
			}
		})
	}
}

func TestTheSizeOfAnIcepeakValueShowsNothingOfASecret(t *testing.T) {
	n := start(t, "--protocols", "icepeak", "--jwt-secret", key)
	all := "?access_token=" + token(t, `{"icepeak":{"version":1,"whitelist":[{"prefix":[],"modes":["read","write"]}]}}`)
	put := func(path, code string) {
		if r := n.Do(http.MethodPut, "/icepeak/"+path+all, string(note("", code).Data)); r.Status != http.StatusAccepted {
			t.Fatalf("got %d %s", r.Status, r.Body)
		}
	}
	put("users/ann", secret)
	reusable := socket(t, n.Raw().TCPConn, "/icepeak?method=reusable")
	reusable.say(`{"type":"subscribe","paths":["other"],"token":%q}`, strings.TrimPrefix(all, "?access_token="))
	reusable.read()
	single := socket(t, n.Raw().TCPConn, "/icepeak/users"+all)
	single.read()
	single.bytesRead()
	reusable.bytesRead()
	guessing(t, false, func(guess string) int {
		put("users/mallory", guess)
		single.read()
		reusable.say(`{"type":"subscribe","paths":["users/ann","users/mallory"],"token":%q}`, strings.TrimPrefix(all, "?access_token="))
		reusable.read()
		reusable.say(`{"type":"unsubscribe","paths":["users/mallory"]}`)
		reusable.read()
		return single.bytesRead() + reusable.bytesRead()
	})
}

func TestTheSizeOfAForwardedMessageShowsNothingOfATokenInItsURL(t *testing.T) {
	n := start(t, "--protocols", "seed")
	url := "ws://localhost/seed?access_token=" + secret // the host in the handshake, so the gateway dials nobody
	guessing(t, false, func(guess string) int {
		queue := guess[:1]
		writer, victim := socket(t, n.Raw().TCPConn, "/seed"), socket(t, n.Raw().TCPConn, "/seed")
		writer.say(`{"type":"send","message":{"queueId":%q,"nonce":0,"signature":"s","content":%s,"contentIV":"i"}}`, queue, note("", guess).Data)
		if reply := writer.read(); !strings.Contains(reply, `"status":true`) {
			t.Fatalf("got %s", reply)
		}
		victim.bytesRead()
		victim.say(`{"type":"forward","url":%q,"request":{"type":"subscribe","queueId":%q,"nonce":0}}`, url, queue)
		got := fmt.Sprint(victim.read(), victim.read(), victim.read(), victim.read())
		if !strings.Contains(got, guess+"-") {
			t.Fatalf("got %s", got)
		}
		return victim.bytesRead()
	})
}

// Batching relies on this: neither a token nor the back end can take away what --grant-subscribe gives.
func TestEveryClientMayReadATopicThatIsBatched(t *testing.T) {
	const narrow = `{"signalbox":{"subscribe":["other"]}}`
	backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, narrow) }))
	defer backEnd.Close()
	n := start(t, append(authorised, "--auth-url", backEnd.URL)...)
	for _, credential := range []string{"an API key", token(t, narrow), token(t, `{"signalbox":{"subscribe":[]}}`)} {
		centrifuge(t, n.Raw().TCPConn, credential, "news")
	}
}

func TestJoinsAreBatchedOnlyInATopicThatAllMayRead(t *testing.T) {
	for topic, want := range map[string]float64{"news": 1, "inbox.ann": 0} {
		n := start(t, append(authorised, longDelay, "--presence", "*")...)
		ann := token(t, `{"sub":"ann","info":"`+secret+`"}`)
		watcher := events(t, n.Raw().TCPConn, ann, topic+"&presence=1")
		watcher.expectText(secret) // its own join
		const joins = 3            // of which the first does not wait
		for range joins {
			centrifuge(t, n.Raw().TCPConn, ann, topic)
		}
		n.hurry(topic)
		for range joins {
			watcher.expectText(secret)
		}
		if got := n.Metric(compressed); got != want {
			t.Errorf("%s: %v batches were compressed, want %v", topic, got, want)
		}
	}
}
