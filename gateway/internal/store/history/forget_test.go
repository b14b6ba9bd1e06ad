package history

import (
	"fmt"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/backup"
)

// crowdedBytes is a limit that about a hundred topics reach.
const crowdedBytes = 20_000

// change applies a record with one change, under crowdedBytes.
func (s *state) change(kind Kind, topic string) {
	h := header{Writer: 1, Number: s.position + 1, Size: 10, TTL: 1, MaxBytes: crowdedBytes}
	s.begin(h.Number, &h)
	_, _, _, _ = s.apply(&h, &Change{Kind: kind, Topic: []byte(topic)})
}

// crowd adds topics that have no publications left.
func (s *state) crowd(topics int) {
	for i := range topics {
		s.change(Append, fmt.Sprint("crowd", i))
		s.change(Clear, fmt.Sprint("crowd", i))
	}
}

func (s *state) view(topic string) Topic {
	return View{Serial: s.serial, state: s, retention: plenty}.Topic(topic)
}

func TestATopicIsForgottenOnlyToMakeRoom(t *testing.T) {
	t.Parallel()
	s := newState()
	s.crowd(90)
	if len(s.topics) != 90 {
		t.Errorf("%d of 90 topics are left, in %d of %d bytes", len(s.topics), s.bytes(), crowdedBytes)
	}
	for i := range 180 {
		s.change(Append, fmt.Sprint("busy", i%18))
	}
	if s.entries < 170 || s.bytes() > crowdedBytes {
		t.Errorf("%d publications are left, in %d bytes", s.entries, s.bytes())
	}
}

func TestForgettingOtherTopicsCostsAQuietOneNothing(t *testing.T) {
	t.Parallel()
	s := newState()
	s.change(Append, "missed")
	epoch, serial := s.view("quiet").Epoch, s.serial
	s.change(Append, "missed")
	s.change(Clear, "missed")
	s.crowd(1000)
	for _, when := range []string{"before", "after"} {
		if quiet := s.view("quiet"); !quiet.Continues(epoch) || quiet.Dropped > serial {
			t.Errorf("%s its first publication, the quiet topic is %+v", when, quiet)
		}
		if missed := s.view("missed"); missed.Continues(epoch) || missed.Dropped <= serial {
			t.Errorf("%s its next publication, the forgotten topic is %+v", when, missed)
		}
		s.change(Append, "quiet")
		s.change(Append, "missed")
	}
}

func TestARestoredTopicThatIsForgottenChangesItsEpoch(t *testing.T) {
	t.Parallel()
	var im Importer
	if err := im.Topic(backup.HistoryTopic{Topic: "a", Offset: 5}); err != nil {
		t.Fatal(err)
	}
	s := im.state
	epoch := s.view("a").Epoch
	s.forgetTopic()
	s.change(Append, "a")
	if s.view("a").Continues(epoch) {
		t.Errorf("the offsets are back at %d under the same epoch", s.view("a").Offset)
	}
}
