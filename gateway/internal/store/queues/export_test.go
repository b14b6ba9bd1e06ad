package queues

import (
	"errors"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// An export counts the queues before it fixes its end. A queue that is deleted and begun again in between comes out
// shorter than its count.
func TestAnExportedQueueIsShortOnlyIfItLacksAMessageFromBeforeTheEnd(t *testing.T) {
	q := mustOpenQueues(t, fast(t))
	appendAll(t, q, []string{"q", "q", "q"})
	to := Exporter{Damaged: func(cause error) error { return cause }}
	for lastSeq, want := range map[uint64]error{2: nil, 3: store.ErrDamaged} {
		err := q.explainShort(t.Context(), log.Token("q"), &exported{queue: "q", firstSeq: 1, length: 2}, lastSeq, to)
		if !errors.Is(err, want) {
			t.Errorf("two messages up to record %d: %v, want %v", lastSeq, err, want)
		}
	}
}
