package rules

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

var yes, no = new(true), new(false)

func policy(t testing.TB, flags func(*config.Config), topics ...config.Topic) Policy {
	c := config.Default
	c.Topics = topics
	if flags != nil {
		flags(&c)
	}
	p, err := PolicyOf(&c)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func manyRules(n int) (topics []config.Topic) {
	for i := range n {
		topics = append(topics, config.Topic{Match: fmt.Sprintf("tenant%d.*", i), History: yes, HistorySize: i + 1})
	}
	return topics
}

var flagPool = Pool{"", 256 << 20}

func TestEachKeyComesFromTheFirstRuleThatSetsItAndThenFromTheFlags(t *testing.T) {
	for _, padding := range []int{0, 100} { // with the index and without
		s := New(policy(t,
			func(c *config.Config) {
				c.History.Topics, c.Presence.Topics, c.BatchDelay = []string{"chat.*"}, []string{"*.vip"}, time.Second
			},
			append(manyRules(padding),
				config.Topic{Match: "chat.tmp.*", History: no, BatchDelay: new(time.Duration(0))},
				config.Topic{Match: "*.vip", HistorySize: 5},
				config.Topic{Match: "chat.*", HistorySize: 7, HistoryTTL: time.Hour, MaxHistoryBytes: 99},
				config.Topic{Match: "px.*", Latest: yes, Wildcards: yes},
			)...))
		chat := Pool{"chat.*", 99}
		for topic, want := range map[string]Rule{
			"other":      {Size: 1000, TTL: 24 * time.Hour, Pool: flagPool, BatchDelay: time.Second},
			"chat.a":     {History: true, Size: 7, TTL: time.Hour, Pool: chat, BatchDelay: time.Second},
			"chat.vip":   {History: true, Size: 5, TTL: time.Hour, Pool: chat, Presence: true, BatchDelay: time.Second},
			"chat.tmp.a": {Size: 7, TTL: time.Hour, Pool: chat},
			"px.vip":     {Size: 1, TTL: 24 * time.Hour, Pool: flagPool, Presence: true, Latest: true, Wildcards: true, BatchDelay: time.Second},
		} {
			if got := *s.For(topic); got != want {
				t.Errorf("%s: got %+v, want %+v", topic, got, want)
			}
			if allocations := testing.AllocsPerRun(10, func() { s.For(topic) }); allocations > 0 {
				t.Errorf("%s: %v allocations", topic, allocations)
			}
		}
		if !slices.Equal(s.Pools(), []Pool{flagPool, chat}) {
			t.Errorf("the pools are %v", s.Pools())
		}
	}
}

func TestNodesKeepTheMostAndDeliverAsTheyChoose(t *testing.T) {
	a := policy(t, nil,
		config.Topic{Match: "chat.*", History: yes, HistorySize: 5, HistoryTTL: 48 * time.Hour, MaxHistoryBytes: 1 << 30},
		config.Topic{Match: "px.*", Latest: yes, Wildcards: yes})
	b := policy(t, nil, config.Topic{Match: "chat.a", History: yes, HistorySize: 9, Presence: yes})
	onA, onB, pool := New(a, b), New(b, a), Pool{"chat.*", 1 << 30}
	for _, c := range []struct {
		got  *Rule
		want Rule
	}{
		{onA.For("chat.a"), Rule{History: true, Size: 9, TTL: 48 * time.Hour, Pool: pool, Presence: true}},
		{onB.For("chat.a"), Rule{History: true, Size: 9, TTL: 48 * time.Hour, Pool: pool, Presence: true}},
		{onB.For("chat.b"), Rule{History: true, Size: 5, TTL: 48 * time.Hour, Pool: pool}}, // not the size of b's flag
		{onA.For("px.a"), Rule{Size: 1, TTL: 24 * time.Hour, Pool: flagPool, Latest: true, Wildcards: true}},
		{onB.For("px.a"), Rule{History: true, Size: 1, TTL: 24 * time.Hour, Pool: flagPool}},
	} {
		if *c.got != c.want {
			t.Errorf("got %+v, want %+v", *c.got, c.want)
		}
	}
}

func TestABadRuleIsRefusedWithItsNumber(t *testing.T) {
	for want, topic := range map[string]config.Topic{
		"it needs a Match":                            {History: yes},
		`pattern "[" has a [ that is never closed`:    {Match: "["},
		"HistorySize must not be negative, and is -1": {Match: "a", HistorySize: -1},
		"BatchDelay must be from 0s to 10s, not 1m0s": {Match: "a", BatchDelay: new(time.Minute)},
	} {
		_, err := PolicyOf(&config.Config{Topics: []config.Topic{{Match: "a"}, topic}})
		if err == nil || err.Error() != "topic rule 2: "+want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestBeyondCoversEveryTopicThatOnlyOneSideStores(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	patterns := []string{"*", "a*", "ab*", "*b", "ab", "b*", "?a", "[ab]b"}
	switches := []*bool{nil, yes, yes, no}
	randomPolicy := func() Policy {
		var topics []config.Topic
		for range random.IntN(4) {
			topics = append(topics, config.Topic{
				Match: patterns[random.IntN(len(patterns))], History: switches[random.IntN(4)], Latest: switches[random.IntN(4)],
			})
		}
		return Policy{Rules: topics}
	}
	for range 2000 {
		a, b, c := randomPolicy(), randomPolicy(), randomPolicy()
		one, other := a.Stored(), slices.Concat(b.Stored(), c.Stored())
		beyond := one.Beyond(other)
		for _, topic := range []string{"a", "b", "c", "aa", "ab", "ba", "bb", "cb", "abb", "abc"} {
			if New(b, c).For(topic).Stored() != other.Has(topic) {
				t.Fatalf("the Set and the Selection %v differ on %s", other, topic)
			}
			covered := slices.ContainsFunc(beyond, func(pattern string) bool { return glob.Match(pattern, topic) })
			if one.Has(topic) && !other.Has(topic) && !covered {
				t.Fatalf("%v beyond %v is %v, which lacks %s", one, other, beyond, topic)
			}
		}
		if same := one.Beyond(slices.Concat(other, one)); len(same) > 0 {
			t.Fatalf("%v beyond itself is %v", one, same)
		}
	}
}

func BenchmarkFor(b *testing.B) {
	for _, n := range []int{0, 1, fewPatterns, 1000} {
		s := New(policy(b, nil, manyRules(n)...))
		for _, topic := range []string{"room.lobby.42", "tenant0.lobby"} {
			b.Run(fmt.Sprintf("rules=%d/%s", n, topic), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					s.For(topic)
				}
			})
		}
	}
}
