package console

import (
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// rig is a dashboard with no gateway, for tests on a fake clock.
type rig struct {
	*Dashboard
	tap     atomic.Pointer[func([]byte)]
	gathers int
}

func newRig(t *testing.T) *rig {
	r := new(rig)
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "probe"}, func() float64 { r.gathers++; return 0 }))
	r.Dashboard = &Dashboard{Metrics: metrics, Tap: &r.tap, Health: func() Health { return Health{} }}
	t.Cleanup(r.StopSampling)
	r.look(t)
	return r
}

func (r *rig) publish(topic string) { (*r.tap.Load())([]byte(topic)) }

// look takes a reading a second from now.
func (r *rig) look(t *testing.T) ranking {
	t.Helper()
	time.Sleep(time.Second)
	var got reading
	if body, err := r.read(); err != nil || json.Unmarshal(body, &got) != nil {
		t.Fatalf("read %s, %v", body, err)
	}
	return got.Busiest
}

func TestLightTrafficIsCountedExactlyAndThenForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for _, topic := range []string{"a", "", "b", "b", "b", "a"} {
			r.publish(topic)
		}
		r.look(t)
		if got, want := r.look(t), []topicRate{{"b", 1.5}, {"a", 1}, {"", 0.5}}; got.Estimated || !slices.Equal(got.Topics, want) {
			t.Fatalf("got %v, want exactly %v", got, want)
		}
		for range 8 {
			r.look(t)
		}
		if got := r.look(t); len(got.Topics) > 0 {
			t.Fatalf("%v is listed after %v of silence", got, rateWindow)
		}
	})
}

func TestBusyTopicsStandOutAmongAMillion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for i := range 1_000_000 {
			r.publish(strconv.Itoa(i))
			if i%2 == 0 {
				r.publish("busiest")
			}
			if i >= 800_000 {
				r.publish("late") // when the sample has long been full
			}
		}
		if held := len(r.sampler.topics); held >= maxSamples {
			t.Errorf("the sampler holds %d topics", held)
		}
		got, want := r.look(t), []topicRate{{"busiest", 500_000}, {"late", 200_000}}
		// Half is over six standard deviations.
		near := func(a, b topicRate) bool { return a.Name == b.Name && math.Abs(a.PerSecond/b.PerSecond-1) < 0.5 }
		if !got.Estimated || !slices.EqualFunc(got.Topics, want, near) {
			t.Fatalf("got %v, want about %v", got, want)
		}
	})
}

func TestPublishersDoNotWaitForTheSampler(t *testing.T) {
	var s sampler
	s.mu.Lock()
	var publishers sync.WaitGroup
	publishers.Go(func() { s.observe([]byte("t")) })
	publishers.Wait()
	s.mu.Unlock()
	if got := s.take(time.Time{}).topics; len(got) > 0 {
		t.Fatalf("%v was sampled under another's lock", got)
	}
}

func TestTopicsAreSampledOnlyWhileSomebodyLooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for range 2 * linger / time.Second {
			r.publish("old")
			r.look(t)
		}
		r.publish("old")
		time.Sleep(linger + time.Second)
		if r.tap.Load() != nil {
			t.Fatal("the tap is still set")
		}
		r.look(t)
		r.publish("new")
		if got, want := r.look(t).Topics, []topicRate{{"new", 1}}; !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestManyViewersShareOneReading(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for range 100 {
			time.Sleep(25 * time.Millisecond)
			if _, err := r.read(); err != nil {
				t.Fatal(err)
			}
		}
		if r.gathers != 3 {
			t.Fatalf("metrics were gathered %d times in two and a half seconds", r.gathers)
		}
	})
}

// BenchmarkSample is what a publication costs while the dashboard is open.
func BenchmarkSample(b *testing.B) {
	var s sampler
	topic := []byte("a-room-name")
	for i := 0; b.Loop(); i++ {
		s.observe(topic)
		if i%1_000_000 == 0 {
			s.take(time.Time{})
		}
	}
}
