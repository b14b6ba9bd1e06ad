package history

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
	"github.com/signalbox-gateway/signalbox/shard"
)

const (
	// sliceWork is how much a feed gives the loops at a time, in deliveries of a small publication. Two slices may be
	// under way, and they are what another topic can wait for.
	sliceWork = 256 << 10
	// sendWork is what a send costs, in the same unit.
	sendWork = 32
	// gateBatch is how many publications are delivered without letting a subscriber join.
	gateBatch = 32

	// A feed that has more than this waiting stops queueing, and later delivers what the history has kept.
	maxRuns, maxRunBytes = 128 << 10, 1 << 30
	retryDelay           = 250 * time.Millisecond
)

// feed delivers one partition's publications on this node. It fetches only those that the node has subscribers for.
//
// Publications go out in the order of their serials, so that one number says how far the feed is. But a topic that keeps
// others waiting is made to lag: they overtake it, and it gets a slice after each of theirs.
type feed struct {
	*History
	open      *opened
	partition *stored.Partition
	wake      chan struct{}

	at place // changed under the gate

	mu       sync.Mutex // is taken last
	queue    []*run     // those beyond at.serial, and breaks
	lanes    map[string]*lane
	runs     int
	bytes    int
	newest   place  // that the partition has got to
	skipped  bool   // publications up to newest have not been queued
	catching bool   // see catchUp
	orphans  []*run // this node's own, which have not been queued

	// Owned by Run's goroutine.
	lagging     []*lane
	unpaced     int             // work since the last slice ended
	slice       <-chan struct{} // closed when the loops are through that one
	warmed      uint64          // the last record that has been fetched ahead
	receipt     hub.Receipt     // what the publications that are being finished have in common
	publication hub.Publication
	labels      labels
}

// lane is what waits of one topic.
type lane struct {
	topic string
	runs  []*run
	next  uint64 // the first offset that has not been delivered; changed under the gate
	// Owned by Run's goroutine.
	work int
	lags bool
}

// run is publications that wait, or else a break.
type run struct {
	stored.Appended
	lane    *lane
	entries []stored.Entry // that are left, once they have been read
	room    [1]stored.Entry
	broken  *stored.Break
}

func newFeed(h *History, o *opened, p *stored.Partition) *feed {
	head := p.Head()
	at := place{id: head.ID, serial: head.Serial}
	return &feed{History: h, open: o, partition: p, wake: make(chan struct{}, 1), at: at, newest: at, lanes: map[string]*lane{}}
}

// Stored implements stored.Observer.
func (f *feed) Stored(a stored.Appended) {
	if f.passAtOnce(&a) {
		return
	}
	r := &run{Appended: a}
	f.mu.Lock()
	defer f.mu.Unlock()
	defer wait.Wake(f.wake)
	f.newest.serial = a.Last().Serial
	f.skipped = f.skipped || f.runs >= maxRuns || f.bytes >= maxRunBytes
	if f.skipped {
		f.orphan(r)
		return
	}
	r.lane = f.lanes[a.Topic]
	if r.lane == nil {
		r.lane = &lane{topic: a.Topic, next: a.First().Offset}
		f.lanes[a.Topic] = r.lane
	}
	r.lane.runs, f.queue = append(r.lane.runs, r), append(f.queue, r)
	f.runs++
	f.bytes += a.Size()
}

// passAtOnce moves an idle feed past publications that nobody here can get, which spares it a wake-up.
func (f *feed) passAtOnce(a *stored.Appended) (passed bool) {
	if a.Own() || !f.open.gate.TryLock() { // whoever holds the gate may be waiting for the partition
		return false
	}
	defer f.open.gate.Unlock()
	if f.hub.Wants(bytesOf(a.Topic)) {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.queue) > 0 || f.runs > 0 || f.skipped || f.catching {
		return false
	}
	f.at.serial, f.newest.serial = a.Last().Serial, a.Last().Serial
	return true
}

func (f *feed) orphan(r *run) {
	if r.Own() {
		f.orphans = append(f.orphans, r)
	}
}

// Broken implements stored.Observer.
func (f *feed) Broken(b stored.Break) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.newest.serial = b.Serial
	if !f.skipped {
		f.queue = append(f.queue, &run{broken: &b})
	}
	wait.Wake(f.wake)
}

// Reloaded implements stored.Observer.
func (f *feed) Reloaded(id, serial uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.newest, f.skipped = place{id: id, serial: serial}, true
	wait.Wake(f.wake)
}

// Serves implements stored.Observer.
func (f *feed) Serves() bool { return f.hub.HasName(f.concerns) }

// concerns reports whether a name's subscribers may get publications from this feed.
func (f *feed) concerns(name shard.Name) bool {
	if name.Pattern {
		return f.hub.Rules().MayStore(name.Text)
	}
	return f.open.feedOf(name.Text) == f && f.hub.Keeps(name)
}

// Needs implements stored.Observer.
func (f *feed) Needs() (seq uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range f.lanes {
		record := l.runs[0].Record()
		seq = min(cmp.Or(seq, record), record)
	}
	return seq
}

// settled returns the feed's place. If it is not settled, a subscriber that joined now might miss publications. The
// caller holds the gate.
func (f *feed) settled() (at place, settled bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.at, !f.skipped && !f.catching
}

// delivered returns a topic's position after the last publication that has been delivered. The caller holds the gate.
func (f *feed) delivered(topic string) hub.Position {
	t := f.partition.Topic(topic)
	position := hub.Position{Epoch: t.Epoch.String(), Offset: t.Newest.Offset}
	f.mu.Lock()
	defer f.mu.Unlock()
	if l := f.lanes[topic]; l != nil {
		position.Offset = l.next - 1
	}
	return position
}

// places appends all feeds' places. The caller holds the gate.
func (o *opened) places(dst []place) []place {
	for _, f := range o.feeds {
		dst = append(dst, f.at)
	}
	return dst
}

// Run implements stored.Observer.
func (f *feed) Run(ctx context.Context) {
	defer func() {
		f.mu.Lock()
		own := f.abandon()
		f.mu.Unlock()
		f.finish(own)
	}()
	for ctx.Err() == nil {
		f.mu.Lock()
		skipped, idle := f.skipped, len(f.queue) == 0 && f.runs == 0
		f.mu.Unlock()
		var err error
		switch {
		case skipped:
			err = f.catchUp(ctx)
		case !idle:
			err = f.round(ctx)
		default:
			select {
			case <-f.wake:
			case <-ctx.Done():
			}
		}
		if errors.Is(err, stored.ErrGone) {
			f.skip()
		} else if err != nil {
			wait.Sleep(ctx, retryDelay)
		}
	}
}

func (f *feed) skip() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.skipped = true
}

// round delivers a slice from the front of the queue, and one of each topic that lags.
func (f *feed) round(ctx context.Context) error {
	for work := 0; work < f.sliceWork; {
		r := f.front()
		if r == nil {
			break
		}
		if r.broken != nil || r.lane.lags {
			f.pass(r)
			continue
		}
		done, err := f.deliver(ctx, r, f.sliceWork-work)
		if err != nil {
			return err
		}
		work += done
	}
	f.overtake()
	for _, l := range slices.Clone(f.lagging) {
		if err := f.serveLagging(ctx, l); err != nil {
			return err
		}
	}
	return nil
}

func (f *feed) front() *run {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.queue) == 0 || f.skipped {
		return nil
	}
	return f.queue[0]
}

// pass moves the feed past the front of the queue, which is a break or belongs to a topic that lags.
func (f *feed) pass(r *run) {
	f.open.gate.Lock()
	defer f.open.gate.Unlock()
	if b := r.broken; b == nil {
		f.at.serial = r.Last().Serial
	} else {
		f.at.serial = b.Serial
		f.interruptBroken(b)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.shift()
}

// shift removes the front of the queue. The caller holds mu.
func (f *feed) shift() {
	f.queue[0], f.queue = nil, f.queue[1:]
}

// overtake makes the topic at the front lag, if it has had a slice and others wait.
func (f *feed) overtake() {
	r := f.front()
	if r == nil || r.broken != nil || r.lane.lags || r.lane.work < f.sliceWork || len(f.lagging) == maxLags {
		return
	}
	f.open.gate.Lock()
	defer f.open.gate.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if l := r.lane; len(f.lanes) > len(f.lagging)+1 {
		l.lags, f.lagging = true, append(f.lagging, l)
		had := f.at.serial
		f.at.serial = r.Last().Serial
		f.at = f.at.with(l.topic, had)
		f.shift()
	}
}

// serveLagging delivers a slice of what the others have overtaken.
func (f *feed) serveLagging(ctx context.Context, l *lane) error {
	for work := 0; l.lags && work < f.sliceWork; {
		f.mu.Lock()
		r := l.runs[0]
		f.mu.Unlock()
		done, err := f.deliver(ctx, r, f.sliceWork-work)
		if err != nil {
			return err
		}
		work += done
	}
	return nil
}

// deliver delivers a topic's first run until that has taken about budget, and returns the work done.
func (f *feed) deliver(ctx context.Context, r *run, budget int) (work int, err error) {
	if r.entries == nil {
		if f.passUnwanted(r) {
			return 1, nil
		}
		f.warm(r)
		r.entries, err = f.partition.Read(slices.Grow(r.room[:0], int(r.Last().Offset-r.First().Offset+1)), &r.Appended)
		if err != nil {
			return 0, err
		}
	}
	epoch := f.labels.nameOf(r.Epoch)
	for first := true; work < budget && len(r.entries) > 0; first = false {
		f.open.gate.Lock()
		s := segment{topic: r.Topic, origin: r.Epoch.ID, epoch: epoch, entries: r.entries[:min(len(r.entries), gateBatch)]}
		done, subscribers := f.send(&s)
		last := s.entries[len(s.entries)-1]
		r.entries = r.entries[len(s.entries):]
		f.advance(r, stored.Place{Offset: last.Offset, Serial: last.Serial})
		f.open.gate.Unlock()

		f.receipt = hub.Receipt{Position: hub.Position{Epoch: epoch}, Mark: hub.Mark{Form: s.form}}
		r.Finish(last.Offset)
		if first {
			done += subscribers * sendWork
		}
		work += done
		f.pace(ctx, done)
	}
	r.lane.work += work
	return work, nil
}

// send gives a segment's publications to the hub, and sets its form. The caller holds the gate.
func (f *feed) send(s *segment) (work, subscribers int) {
	var room [4]place
	places, own := f.open.places(room[:0]), f.partition.Index
	places[own] = places[own].with(s.topic, s.entries[0].Serial)
	s.form = f.labels.formOf(places, own, s.topic)
	for _, e := range s.entries {
		f.publication = s.publication(e)
		subscribers = f.hub.Deliver(&f.publication)
		work += subscribers*(1+len(e.Data)/256) + 8 + len(e.Data)/8
	}
	return work, subscribers
}

// passUnwanted moves past a run that nobody here can get, and reports whether it was one.
func (f *feed) passUnwanted(r *run) bool {
	if r.Own() {
		return false
	}
	f.open.gate.Lock()
	defer f.open.gate.Unlock()
	if f.wants(r) {
		return false
	}
	f.advance(r, r.Last())
	return true
}

func (f *feed) wants(r *run) bool {
	return f.hub.Wants(bytesOf(r.Topic)) && !f.partition.Woken().Predates(r.Last().Serial, r.Time())
}

// warm starts to fetch the next records that are wanted, so that the feed does not wait for each in turn.
func (f *feed) warm(r *run) {
	const runsAhead, recordsAhead = 64, 8
	if r.Own() || r.lane.lags {
		return
	}
	f.mu.Lock()
	ahead := slices.Clone(f.queue[:min(len(f.queue), runsAhead)])
	f.mu.Unlock()
	for _, next := range ahead {
		if record := next.Record(); record > max(f.warmed, r.Record()) && record <= r.Record()+recordsAhead && f.wants(next) {
			f.warmed = record
			f.partition.Warm(&next.Appended)
		}
	}
}

// advance notes that a topic's first run has been delivered up to a place. The caller holds the gate.
func (f *feed) advance(r *run, to stored.Place) {
	l := r.lane
	f.at = f.at.with(l.topic, to.Serial)
	f.mu.Lock()
	defer f.mu.Unlock()
	l.next = to.Offset + 1
	if to != r.Last() {
		return
	}
	f.runs--
	f.bytes -= r.Size()
	l.runs[0], l.runs = nil, l.runs[1:]
	switch {
	case !l.lags:
		f.shift()
	case len(l.runs) == 0 || l.runs[0].Last().Serial > f.at.serial:
		l.lags, f.at = false, f.at.without(l.topic)
		f.lagging = slices.DeleteFunc(f.lagging, func(other *lane) bool { return other == l })
	}
	if len(l.runs) == 0 {
		delete(f.lanes, l.topic)
	} else {
		l.next = l.runs[0].First().Offset
	}
}

// pace waits, after each slice of work, until the loops are through the slice before.
func (f *feed) pace(ctx context.Context, work int) {
	f.unpaced += work
	if f.unpaced < f.sliceWork {
		return
	}
	before := f.slice
	f.unpaced, f.slice = 0, f.hub.Checkpoint()
	if before == nil {
		return
	}
	select {
	case <-before:
	case <-ctx.Done():
	case <-f.server.Done():
	}
}
