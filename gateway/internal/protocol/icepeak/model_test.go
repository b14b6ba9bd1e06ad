package icepeak_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/treetest"
)

// mirror is a reusable connection's idea of its paths' values.
type mirror struct {
	*gt.Socket
	values map[string]json.RawMessage
}

// request sends a request and applies everything up to its reply.
func (m mirror) request(t *testing.T, kind string, paths ...string) {
	t.Helper()
	list, _ := json.Marshal(append([]string{}, paths...))
	m.Send(`{"type":%q,"paths":%s}`, kind, list)
	for m.receive(t) == "update" { //nolint:revive // receive does the work
	}
}

func (m mirror) receive(t *testing.T) (kind string) {
	t.Helper()
	got := gt.Decode[message](m.Socket)
	switch got.Type {
	case "update":
		if m.values[got.Path] == nil {
			t.Fatalf("an update for %q, which is not subscribed", got.Path)
		}
		m.values[got.Path] = got.Value
	case "subscribe":
		var entries []message
		_ = json.Unmarshal(got.Paths, &entries)
		for _, entry := range entries {
			m.values[entry.Path] = entry.Value
		}
	default:
		var paths []string
		_ = json.Unmarshal(got.Paths, &paths)
		for _, path := range paths {
			delete(m.values, path)
		}
	}
	return got.Type
}

func TestEverySubscriberEndsOnTheModelsValue(t *testing.T) {
	seed := uint64(0)
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		seed++
		t.Log("seed", seed)
		random, model, keys := rand.New(rand.NewPCG(seed, 0)), treetest.NewModel(), []string{"a", "b", "ab"}
		mirrors, singles := make([]mirror, 3), map[*gt.Socket][]string{}
		for i := range mirrors {
			mirrors[i] = mirror{g.Dial(reusableURL), map[string]json.RawMessage{}}
		}
		for range 200 {
			path := treetest.RandomPath(random, keys, 3)
			text, m := strings.Join(path, "/"), mirrors[random.IntN(len(mirrors))]
			switch n := random.IntN(20); {
			case n < 9:
				value := treetest.RandomValue(random, keys)
				put(t, g, "/"+text, value)
				model.Put(path, value)
			case n < 12:
				remove(t, g, "/"+text)
				model.Delete(path)
			case n < 15:
				m.request(t, "subscribe", text)
				if want, _ := model.Get(path); !reflect.DeepEqual(treetest.Decode(m.values[text]), want) {
					t.Fatalf("subscribing to %q gave %s, want %v", text, m.values[text], want)
				}
			case n < 17:
				m.request(t, "unsubscribe", text)
			case n < 18:
				singles[g.Dial("/icepeak/"+text)] = path
			default:
				r := g.Do(http.MethodGet, "/icepeak/"+text, "")
				if want, ok := model.Get(path); ok != (r.Status == 200) || ok && !reflect.DeepEqual(treetest.Decode([]byte(r.Body)), want) {
					t.Fatalf("GET %q gave %d %s, want %v", text, r.Status, r.Body, want)
				}
			}
		}
		checkFinalValues(t, g, model, mirrors, singles)
	}, only)
}

// checkFinalValues ends with a write that changes every path, and checks the last value that came before it.
func checkFinalValues(t *testing.T, g *gt.Target, model *treetest.Model, mirrors []mirror, singles map[*gt.Socket][]string) {
	last := map[*gt.Socket]string{}
	for s := range singles {
		last[s] = s.Read()
	}
	end := `"end"`
	for range 3 {
		end = fmt.Sprintf(`{"a":%s,"ab":%[1]s,"b":%[1]s}`, end)
	}
	put(t, g, "", end)
	check := func(path []string, got string) {
		if want, _ := model.Get(path); !reflect.DeepEqual(treetest.Decode([]byte(got)), want) {
			t.Errorf("%q ended on %s, want %v", path, got, want)
		}
	}
	for s, path := range singles {
		for next := s.Read(); !strings.Contains(next, `"end"`); next = s.Read() {
			last[s] = next
		}
		check(path, last[s])
	}
	for _, m := range mirrors {
		for len(m.values) > 0 {
			got := gt.Decode[message](m.Socket)
			if !strings.Contains(string(got.Value), `"end"`) {
				m.values[got.Path] = got.Value
				continue
			}
			check(strings.FieldsFunc(got.Path, func(r rune) bool { return r == '/' }), string(m.values[got.Path]))
			delete(m.values, got.Path)
		}
	}
}

func TestNoWriteFallsBetweenTheFirstValueAndTheFirstUpdate(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		put(t, g, "/n", "0")
		done := make(chan struct{})
		var writer sync.WaitGroup
		defer writer.Wait()
		defer close(done)
		writer.Go(func() {
			for n := 1; ; n++ {
				select {
				case <-done:
					return
				default:
					if r, err := gt.TryDo(http.MethodPut, "http://"+g.Addr+"/icepeak/n", strconv.Itoa(n)); r.Status != 202 {
						t.Errorf("write %d: %+v, %v", n, r, err)
					}
				}
			}
		})
		for range 20 {
			single, m := g.Dial("/icepeak/n"), mirror{g.Dial(reusableURL), map[string]json.RawMessage{}}
			m.request(t, "subscribe", "n")
			first, _ := strconv.Atoi(string(m.values["n"]))
			m.Expect(update, "n", strconv.Itoa(first+1))
			single.Expect("%d", gt.Decode[int](single)+1)
			_, _ = single.Conn.CloseNow(), m.Conn.CloseNow()
		}
	}, only)
}
