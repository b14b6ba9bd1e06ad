package history_test

import (
	"bufio"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"pgregory.net/rapid"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// event is a publication, a gap, or else the position with which a stream goes live.
type event struct {
	id, topic, text string
	gap             *shard.Name
}

// reader is what a client of some names has had up to an event id. It may pass a publication only if it gets it, has
// been told of a gap, or the publication has been removed.
type reader struct {
	names []shard.Name
	id    string
	began int // the step since which it has followed the names
	// These count a topic's publications: those that it is past, and those for whose loss it has had a gap.
	passed, excused map[string]int
	// fromLast says that it began with ?last, and so may be told of losses from before its start.
	fromLast bool
}

func (m *model) drawNames() []shard.Name {
	all := append(hub.Names(histories...), shard.Name{Text: "chat.[a-c]", Pattern: true}, shard.Name{Text: "[cf]*", Pattern: true})
	return rapid.SliceOfNDistinct(rapid.SampledFrom(all), 1, 5, rapid.ID).Draw(m.t, "names")
}

// newReader returns a reader that has had all that has been published.
func (m *model) newReader(names []shard.Name, id string) *reader {
	r := &reader{names: names, id: id, began: m.step, passed: map[string]int{}, excused: map[string]int{}}
	for _, topic := range histories {
		if slices.ContainsFunc(names, func(name shard.Name) bool { return glob.Match(name.Text, topic) }) {
			r.passed[topic] = len(m.topics[topic].all)
		}
	}
	return r
}

func (r *reader) clone() *reader {
	c := *r
	c.passed, c.excused = maps.Clone(r.passed), maps.Clone(r.excused)
	return &c
}

// stores reports whether all of a reader's topics have history now.
func (m *model) stores(r *reader) bool {
	return !slices.ContainsFunc(histories, func(topic string) bool {
		_, reads := r.passed[topic]
		return reads && m.topics[topic].lapse
	})
}

func isDropped(p *published) bool { return p.dropped != 0 }

// take checks the events of a stream that was opened in some step, and keeps each id as a place to come back to.
func (m *model) take(r *reader, opened int, events []event) {
	for _, e := range events {
		switch {
		case e.gap != nil:
			m.takeGap(r, *e.gap)
			continue
		case e.topic == "":
			for topic := range r.passed {
				m.pass(r, topic, len(m.topics[topic].all))
			}
		default:
			m.takePublication(r, opened, e)
		}
		r.id = e.id
		m.bookmarks = append(m.bookmarks, r.clone())
	}
}

func (m *model) takePublication(r *reader, opened int, e event) {
	all := m.topics[e.topic].all
	passed, reads := r.passed[e.topic]
	i := slices.IndexFunc(all, func(p *published) bool { return p.text == e.text })
	if !reads || i < passed {
		m.t.Fatalf("%+v got %.4q, which is publication %d of %s", r, e.text, i+1, e.topic)
	}
	if p := all[i]; p.dropped != 0 && p.dropped < opened || p.removed != 0 && p.removed < opened {
		m.t.Fatalf("%+v got %.4q of %s, which was gone before it came", r, e.text, e.topic)
	}
	m.pass(r, e.topic, i)
	r.passed[e.topic] = i + 1
}

func (m *model) pass(r *reader, topic string, count int) {
	for i := r.passed[topic]; i < count; i++ {
		if p := m.topics[topic].all[i]; p.removed == 0 && (p.dropped == 0 || i >= r.excused[topic]) {
			m.t.Fatalf("%+v has passed %.4q of %s unawares", r, p.text, topic)
		}
	}
	r.passed[topic] = count
}

// takeGap checks that a gap has a cause.
func (m *model) takeGap(r *reader, name shard.Name) {
	justified := false
	for text, topic := range m.topics {
		passed, reads := r.passed[text]
		unknown := topic.returned >= r.began || topic.forgotten > 0 // which topics have lost something
		justified = justified || name.Pattern && unknown
		if !reads || !glob.Match(name.Text, text) || name.Pattern && !unknown {
			continue
		}
		if r.fromLast {
			passed = 0
		}
		justified = justified || topic.returned >= r.began || slices.ContainsFunc(topic.all[passed:], isDropped)
		for i, p := range topic.all {
			if isDropped(p) {
				r.excused[text] = i + 1
			}
		}
	}
	if !justified {
		m.t.Fatalf("%+v was told of a gap in %+v", r, name)
	}
}

// stream is an open event stream.
type stream struct {
	*reader
	opened int
	lines  *bufio.Reader
	close  func()
}

func (m *model) open(r *reader, query url.Values) *stream {
	address := m.addr + "/events?"
	for _, name := range r.names {
		if name.Pattern {
			address = m.admin + "/api/events?"
			query.Add("pattern", name.Text)
		} else {
			query.Add("topic", name.Text)
		}
	}
	ctx, cancel := context.WithTimeout(m.t.Context(), gt.Patience)
	m.t.Cleanup(cancel)
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+query.Encode(), nil)
	request.Close = true
	response, err := http.DefaultClient.Do(request) //nolint:bodyclose // cancel closes it
	m.must(err)
	return &stream{reader: r, opened: m.step, lines: bufio.NewReader(response.Body), close: cancel}
}

func (m *model) next(s *stream) (e event) {
	var kind string
	for {
		line, err := s.lines.ReadString('\n')
		m.must(err)
		field, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": ")
		switch field {
		case "id":
			e.id = value
		case "event":
			kind = value
		case "data":
			var data struct{ Topic, Pattern, Data string }
			_ = json.Unmarshal([]byte(value), &data) // a position has none of these
			e.topic, e.text = data.Topic, data.Data
			if kind == "gap" {
				e.gap = &shard.Name{Text: data.Topic + data.Pattern, Pattern: data.Pattern != ""}
			} else if kind != "" && kind != "position" {
				m.t.Fatalf("%+v got the event %s %s", s.reader, kind, value)
			}
		case "":
			if kind != "" || e.topic != "" {
				return e
			}
		}
	}
}

// catchUp reads a stream until it is live.
func (m *model) catchUp(s *stream) (events []event) {
	for {
		e := m.next(s)
		events = append(events, e)
		if e.gap == nil && e.topic == "" {
			m.compare() // the keeper may have made room meanwhile
			return events
		}
	}
}

// stay checks what a stream has caught up on, and makes it the live one.
func (m *model) stay(s *stream, events []event) {
	m.take(s.reader, s.opened, events)
	if m.live != nil {
		m.live.close()
	}
	m.live = s
}

// leave ends the readers that are under way.
func (m *model) leave() {
	if m.live != nil {
		m.live.close()
	}
	m.live, m.paging = nil, nil
}

// followLive reads all that has been published since the last step, whatever has been dropped.
func (m *model) followLive() {
	if m.live == nil {
		return
	}
	for topic := range m.live.passed {
		for m.live.passed[topic] < len(m.topics[topic].all) {
			e := m.next(m.live)
			if e.gap != nil || e.topic == "" {
				m.t.Fatalf("the live stream got %+v", e)
			}
			m.take(m.live.reader, m.live.opened, []event{e})
		}
	}
}

func (m *model) openFresh() {
	r := m.newReader(m.drawNames(), "")
	if !m.stores(r) {
		m.t.Skip()
	}
	s := m.open(r, url.Values{})
	m.stay(s, m.catchUp(s))
}

// anyBookmark returns a reader at one of the ids that have been given out.
func (m *model) anyBookmark() *reader {
	if len(m.bookmarks) == 0 {
		m.t.Skip()
	}
	r := m.bookmarks[len(m.bookmarks)-1-rapid.IntRange(0, 1000).Draw(m.t, "bookmark")%len(m.bookmarks)]
	if !m.stores(r) {
		m.t.Skip()
	}
	return r.clone()
}

func (m *model) resume() {
	r := m.anyBookmark()
	s := m.open(r, url.Values{"last_event_id": {r.id}})
	m.stay(s, m.catchUp(s))
}

func (m *model) askForLast() {
	names := rapid.SampledFrom([][]shard.Name{hub.Names(chats[0]), hub.Names(chats...), {{Text: "chat.*", Pattern: true}}}).Draw(m.t, "names")
	r, count := m.newReader(names, ""), m.draw("last", 3, 1, 8, 1000)
	if !m.stores(r) {
		m.t.Skip()
	}
	r.began, r.fromLast = 1, true
	type candidate struct {
		*published
		topic string
		index int
	}
	var newest []candidate
	for topic := range r.passed {
		for i, p := range m.topics[topic].all {
			if p.dropped == 0 && p.removed == 0 {
				newest = append(newest, candidate{p, topic, i})
			}
		}
	}
	slices.SortFunc(newest, func(a, b candidate) int { return int(b.at - a.at) })
	for _, c := range newest[:min(count, len(newest))] {
		r.passed[c.topic] = c.index
	}
	for topic := range r.passed {
		// With fewer than it asked for, it must be told if there were more. Only a time without a rule may be long past.
		if len(newest) < count && m.topics[topic].returned == 0 {
			r.passed[topic] = 0
		}
		// Otherwise it must be told of those that it would have had.
		skipped := func(p *published) bool { return p.removed == 0 && p.at > newest[count-1].at }
		if len(newest) >= count && m.topics[topic].returned == 0 && slices.ContainsFunc(m.topics[topic].all[:r.passed[topic]], skipped) {
			r.passed[topic] = slices.IndexFunc(m.topics[topic].all, skipped)
		}
	}
	s := m.open(r, url.Values{"last": {strconv.Itoa(count)}})
	m.stay(s, m.catchUp(s))
}

// pager is a reader that catches up page by page, while the history changes.
type pager struct {
	*reader
	opened int
	cursor hub.Cursor
}

func (m *model) newCursor(names []shard.Name, start hub.Start) hub.Cursor {
	cursor, err := m.history.NewCursor(names, start, func(string) bool { return true })
	m.must(err)
	return cursor
}

func (m *model) nextPage(cursor hub.Cursor) hub.Page {
	page, err := cursor.Next(200, func(*hub.Page) error { return nil })
	m.must(err)
	if page.Waiting {
		filled := make(chan error, 1)
		cursor.Fill(400, func(err error) { filled <- err })
		m.must(<-filled)
	}
	return page
}

func (m *model) readPage() {
	if m.paging == nil {
		r := m.anyBookmark()
		m.paging = &pager{r, m.step, m.newCursor(r.names, hub.Start{After: r.id})}
		m.nextPage(m.paging.cursor) // which only starts it
	}
	p := m.paging
	page := m.nextPage(p.cursor)
	var events []event
	for i := range page.Gaps {
		events = append(events, event{gap: &page.Gaps[i]})
	}
	for _, pub := range page.Publications {
		id := hub.Mark{Form: pub.Form, Serial: pub.Serial}.AppendID(nil)
		events = append(events, event{id: string(id), topic: string(pub.Topic), text: string(pub.Text())})
	}
	if page.Live {
		events, m.paging = append(events, event{id: page.ID}), nil
	}
	m.compare()
	m.take(p.reader, p.opened, events)
}

// position is where a subscriber of one topic stood in some step, after so many of its publications.
type position struct {
	topic string
	hub.Position
	passed, step int
}

// recoverPosition checks that a subscriber recovers, and a read is complete, exactly if nothing is missing.
func (m *model) recoverPosition() {
	name, topic := m.anyStored(histories)
	m.positions = append(m.positions, position{name, topic.head, len(topic.all), m.step})
	own := slices.DeleteFunc(slices.Clone(m.positions), func(p position) bool { return p.topic != name })
	for _, from := range own[max(0, len(own)-8):] {
		var got []string
		recovered, cursor := true, m.newCursor(hub.Names(name), hub.Start{Since: &from.Position})
		missed := topic.all[from.passed:]
		owed, lacked := kept(missed), slices.ContainsFunc(missed, func(p *published) bool { return p.dropped != 0 && p.removed == 0 })
		for page := (hub.Page{}); !page.Live; {
			page = m.nextPage(cursor)
			got, recovered = append(got, textsOf(page.Publications)...), recovered && len(page.Gaps) == 0
		}
		excerpt := m.read(name, hub.Query{Since: &from.Position, Limit: -1})
		m.compare()
		// A forgotten topic, or one that had no rule for a while, leaves the history unable to tell.
		mayLack := slices.ContainsFunc(missed, isDropped) || topic.forgotten >= from.step || topic.returned >= from.step
		switch {
		case recovered && (lacked || !slices.Equal(got, owed)), !recovered && (!mayLack || lacked && got != nil):
			m.t.Fatalf("%+v is owed %.4q, and got %.4q with recovered=%t", from, owed, got, recovered)
		case excerpt.Complete && (lacked || !slices.Equal(textsOf(excerpt.Publications), owed)), !excerpt.Complete && !mayLack:
			m.t.Fatalf("%+v is owed %.4q, and read %.4q with complete=%t", from, owed, textsOf(excerpt.Publications), excerpt.Complete)
		}
	}
}

// watchPrice checks that a new subscriber, and one that comes back, gets the current value and then the next.
func (m *model) watchPrice() {
	_, topic := m.anyStored([]string{price})
	query := url.Values{}
	if len(m.bookmarks) > 0 && m.draw("resumes", 0, 1) == 1 {
		query.Set("last_event_id", m.bookmarks[0].id)
	}
	s := m.open(m.newReader(hub.Names(price), ""), query)
	defer s.close()
	expect := func(text string) {
		if e := m.next(s); e.text != text {
			m.t.Fatalf("the price is %.4q, and its subscriber got %+v", text, e)
		}
	}
	for _, text := range kept(topic.all) { // after a time without a rule, that is the last value that was stored
		expect(text)
	}
	expect(m.publishTo(price).text)
}
