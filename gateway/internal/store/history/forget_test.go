package history

import (
	"fmt"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// crowded is a pool that about a hundred topics fill.
var crowded = Pool{MaxBytes: 20_000}

func openCrowded(t *testing.T) *node {
	n := openByHand(t, embedded(t), Options{})
	n.retention.Pool = crowded.ID()
	return n
}

// fit does what the keeper would for the pool.
func (n *node) fit(pool Pool) {
	n.t.Helper()
	for searched := true; searched; {
		var err error
		searched, err = n.history.keeper.fit(n.t.Context(), pool)
		n.must(err)
	}
}

// crowd adds topics that have no publications left.
func (n *node) crowd(topics int) {
	for i := range topics {
		n.add(fmt.Sprint("crowd", i), "")
		n.must(n.Clear(n.t.Context(), fmt.Append(nil, "crowd", i)))
	}
	n.fit(crowded)
}

func TestATopicIsForgottenOnlyToMakeRoom(t *testing.T) {
	t.Parallel()
	n := openCrowded(t)
	n.crowd(90)
	if usage := n.history.Usage(); usage.Topics != 90 {
		t.Errorf("of 90 topics, this is left: %+v", usage)
	}
	for i := range 180 {
		n.add(fmt.Sprint("busy", i%18), "")
		n.fit(crowded)
	}
	if usage := n.history.Usage(); usage.Publications < 160 || usage.Bytes > crowded.MaxBytes {
		t.Errorf("of 180 publications, this is left: %+v", usage)
	}
}

func TestForgettingOtherTopicsCostsAQuietOneNothing(t *testing.T) {
	t.Parallel()
	n := openCrowded(t)
	serial := n.add("missed", "").Serial
	epoch := n.Topic("quiet").Epoch
	n.add("missed", "")
	n.must(n.Clear(t.Context(), []byte("missed")))
	n.crowd(200)
	for _, when := range []string{"before", "after"} {
		quiet, missed := n.Topic("quiet"), n.Topic("missed")
		if _, gone := n.read("quiet"); !quiet.Continues(epoch) || gone.Serial > serial {
			t.Errorf("%s its first publication, the quiet topic is %+v", when, quiet)
		}
		if _, gone := n.read("missed"); missed.Continues(epoch) || gone.Serial <= serial {
			t.Errorf("%s its next publication, the forgotten topic is %+v", when, missed)
		}
		n.add("quiet", "")
		n.add("missed", "")
	}
}

func TestARestoredTopicThatIsForgottenChangesItsEpoch(t *testing.T) {
	t.Parallel()
	where := embedded(t)
	target := storetest.Open(t, where)
	restore(t, target, backup.Record{HistoryTopic: &backup.HistoryTopic{Topic: "a", Offset: 5}})
	target.Close()
	n := open(t, where, Options{})
	before := n.Topic("a")
	n.must(n.commit(t.Context(), before.topic.change(kindForget, 5)))
	offset := n.add("a", "").Offset
	if after := n.Topic("a"); offset != 1 || after.Continues(before.Epoch) {
		t.Errorf("the offsets are at %d, and the epoch has gone from %v to %v", offset, before.Epoch, after.Epoch)
	}
}

func TestALateDropLeavesATopicThatHasStartedAgain(t *testing.T) {
	t.Parallel()
	n := openByHand(t, embedded(t), Options{})
	n.add("a", "old")
	old := n.Topic("a").topic
	n.must(n.commit(t.Context(), old.change(kindDrop, 1), old.change(kindForget, 1)))
	n.add("a", "new")
	n.must(n.commit(t.Context(), old.change(kindDrop, 1), old.change(kindForget, 1)))
	n.holds("a", "a1=new")
}
