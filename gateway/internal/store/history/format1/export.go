package format1

import (
	"maps"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
)

// Export writes the history as a backup of version 1 has it, and then returns its Damage.
func (h *History) Export(write func(backup.Record) error) error {
	for _, name := range slices.Sorted(maps.Keys(h.Topics)) {
		t := h.Topics[name]
		if err := write(backup.Record{HistoryTopic: &backup.HistoryTopic{Topic: name, Offset: t.Offset}}); err != nil {
			return err
		}
		for _, e := range t.Entries {
			saved := backup.Publication{Topic: name, Offset: e.Offset, Serial: e.Serial, Time: time.Unix(0, e.Time).UTC(), Body: e.Data}
			if err := write(backup.Record{Publication: &saved}); err != nil {
				return err
			}
		}
	}
	return h.Damage
}
