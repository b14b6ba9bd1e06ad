package log

import (
	"context"
	"math/rand/v2"
)

const (
	// Slack sets when a snapshot is due: when the last one and the log together take Slack more than twice the state. A
	// write then pays for about its own size in snapshots, whatever the state's size.
	Slack = 4 << 20
	// In a full store, a snapshot is due as soon as it frees fullSlack and a 64th of the state.
	fullSlack = 32 << 10
	// ReplayOverhead is added to each record's size. It stands for the time that the record takes to replay.
	ReplayOverhead = 256
)

// extraGrowth differs between processes, so that one node of a cluster usually takes the snapshot for all.
var extraGrowth = rand.Float64() / 2

// Compaction is the next step in keeping a log short.
type Compaction int

// The steps.
const (
	NotDue Compaction = iota
	// TrimDue means that whoever took the latest snapshot has not trimmed the log yet, or has died.
	TrimDue
	SnapshotDue
)

// KeepRoom has the store keep the headroom for a snapshot of size bytes. Without it a full store could not shrink.
func (s Snapshots) KeepRoom(size int) { s.Log.store.NeedForSnapshot(s.Log.Name, size) }

// Due returns the newest snapshot, and the next step for a state of size bytes. With force, a snapshot is due even if
// it frees little.
func (s Snapshots) Due(ctx context.Context, size int, force bool) (Snapshot, Compaction, error) {
	latest, err := s.Latest(ctx)
	if err != nil {
		return latest, NotDue, err
	}
	state, err := s.Log.State(ctx)
	switch {
	case err != nil, state.LastSeq < latest.Position: // the snapshot is not of this log
		return latest, NotDue, err
	case state.FirstSeq < latest.Position:
		return latest, TrimDue, nil
	case state.LastSeq > latest.Position && (force || int(state.Bytes+state.Msgs*ReplayOverhead)+latest.Size >= s.allowed(size)):
		return latest, SnapshotDue, nil
	}
	return latest, NotDue, nil
}

// allowed returns the bytes that the log and the snapshot may take together.
func (s Snapshots) allowed(size int) int {
	switch store := s.Log.store; {
	case store.Full():
		return size + size/64 + fullSlack
	case store.Shared():
		return int((2+extraGrowth)*float64(size)) + Slack
	}
	return 2*size + Slack
}
