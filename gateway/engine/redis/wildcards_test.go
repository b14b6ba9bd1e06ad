package redis_test

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/engine/redis"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestRedisIsAskedForTheRulesGlobAndNotForClientsPatterns(t *testing.T) {
	s := startRedis(t, nil)
	g := gt.Start(t, func(c *gateway.Config) {
		c.Protocols, c.Topics = []string{"events"}, []gateway.TopicRule{{Match: "px.*", Wildcards: new(true)}}
	})
	engine, err := redis.New(g.Gateway, s.url("redis"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(engine.Close)
	g.Attach(engine)

	stream := g.Stream("/events?pattern=*a&pattern=*?a&pattern=px.a*")
	s.await("1", "PUBSUB", "NUMPAT")
	if receivers := s.cli("PUBLISH", "chat.a", "x"); receivers != "0" {
		t.Errorf("a topic without wildcards went to %s subscribers", receivers)
	}
	for _, topic := range []string{"px.b", "px.a", "px.aa"} {
		s.cli("PUBLISH", topic, "x")
	}
	stream.Expect(`{"topic":"px.a","data":"x"}`)
	stream.Expect(`{"topic":"px.aa","data":"x"}`)
	stream.Close()
	s.await("0", "PUBSUB", "NUMPAT")
}
