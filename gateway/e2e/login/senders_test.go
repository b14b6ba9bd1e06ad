package login

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// forged is every field that some receiver takes for the gateway's: plain, twice, escaped and in other letters.
const forged = `,"src":"forged","\u0073rc":"forged","info":"forged","inf\u006f":"forged","offset":"forged","offset":"forged"` +
	`,"error":"forged","\u0065rror":"forged","clients":"forged","Info":"forged","TOPIC":"forged","ſrc":"forged"`

// otherCase is those of forged that only a decoder which ignores case would misread.
const otherCase = `,"Info":"forged","TOPIC":"forged","ſrc":"forged"`

// sent is a publication, and who made it.
type sent struct {
	by     string // the protocol
	data   int
	forges bool
	client string // the sender's id; empty for the back end
	offset int
}

// matrix is clients of every protocol that publish on one node, and subscribe on another or the same.
type matrix struct {
	t        *testing.T
	from, to *gt.Target
	// embedded is the node behind to, if that runs in this process.
	embedded   *gt.Node
	authorised bool
}

func eachMatrix(t *testing.T, test func(*testing.T, int, bool)) {
	t.Parallel()
	for _, size := range []int{1, 2} {
		for _, authorised := range []bool{false, true} {
			t.Run(fmt.Sprintf("nodes=%d,authorised=%t", size, authorised), func(t *testing.T) {
				t.Parallel()
				test(t, size, authorised)
			})
		}
	}
}

func TestNoClientPassesForTheBackEndOrTheGateway(t *testing.T) {
	eachMatrix(t, func(t *testing.T, size int, authorised bool) {
		flags := []string{"--history", "kept"}
		if authorised {
			flags = append(flags, "--enable-jwt-auth", "--jwt-secret", secret)
		}
		nodes := spawn(t, size, nil, flags...).targets()
		(&matrix{t: t, from: nodes[0], to: nodes[size-1], authorised: authorised}).run()
	})
}

func TestAProgramAndItsClientsAreToldApart(t *testing.T) {
	eachMatrix(t, func(t *testing.T, size int, authorised bool) {
		options := []gt.Option{func(c *gateway.Config) { c.History.Topics = []string{"kept"} }}
		if authorised {
			options = append(options, withSecret)
		}
		d := deployMounted(t, size, options)
		from, to := d.nodes[0], d.nodes[size-1]
		(&matrix{t: t, from: from.Target, to: to.Target, embedded: to, authorised: authorised}).run()

		heard := make(chan gateway.Message, 2)
		if err := to.Gateway.Subscribe("plain", func(m gateway.Message) { heard <- m }); err != nil {
			t.Fatal(err)
		}
		for _, local := range []bool{false, true} {
			publish := to.Publish
			if local {
				publish = to.PublishLocal // as an engine does
			}
			if err := publish("plain", []byte("hi")); err != nil {
				t.Fatal(err)
			}
			if m := receive(t, heard); m.Local != local || m.Sender != 0 || m.User != "" {
				t.Errorf("local is %t, and the callback got %+v", local, m)
			}
		}
	})
}

// deployMounted is deploy with a handler at /mounted, which publishes each "TOPIC TEXT" that it gets.
func deployMounted(t *testing.T, size int, options []gt.Option) *deployment {
	d := &deployment{t: t}
	if size > 1 {
		options = append(options, gt.OnNATS(natstest.Single(t).URL()))
	}
	for range size {
		node := gt.New(t, options...)
		err := node.HandleSocket("/mounted", func(c *gateway.Client, _ *http.Request) gateway.Handler {
			return gateway.Handler{Message: func(message []byte, _ bool) {
				topic, text, _ := strings.Cut(string(message), " ")
				if err := c.Publish(topic, []byte(text)); err != nil {
					t.Error(err)
				}
			}}
		})
		if err != nil {
			t.Fatal(err)
		}
		node.Serve()
		d.nodes = append(d.nodes, node)
	}
	d.awaitCluster()
	return d
}

func receive(t *testing.T, heard <-chan gateway.Message) gateway.Message {
	t.Helper()
	select {
	case m := <-heard:
		return m
	case <-time.After(gt.Patience):
		t.Fatal("the callback got nothing")
		return gateway.Message{}
	}
}

// token is for a user who is named after a protocol.
func (m *matrix) token(user string) string {
	if !m.authorised {
		return ""
	}
	return signed(fmt.Sprintf(`"sub":%q,"info":{"name":"%[1]s's"},%s`, user, everything))
}

// as adds a user's token to a path.
func (m *matrix) as(user, path string) string {
	switch {
	case !m.authorised:
		return path
	case strings.Contains(path, "?"):
		return path + "&access_token=" + m.token(user)
	}
	return path + "?access_token=" + m.token(user)
}

func postSignal(t *testing.T, g *gt.Target, path, message string) {
	t.Helper()
	form := url.Values{"message": {message}}.Encode()
	if r := g.Do("POST", path, form, "Content-Type", "application/x-www-form-urlencoded"); r.Status != http.StatusOK {
		t.Fatalf("posting %s: %d %s", message, r.Status, r.Body)
	}
}

func (m *matrix) centrifuge(g *gt.Target, user string) (s *gt.Socket, client string) {
	s = g.Dial("/connection/websocket")
	s.Send(`{"id":1,"connect":{"token":%q}}`, m.token(user))
	return s, gt.Decode[struct{ Connect struct{ Client string } }](s).Connect.Client
}

// peer subscribes to topic, and returns the peer's id.
func (m *matrix) peer(g *gt.Target, user, path, topic string) (s *gt.Socket, id uint64) {
	s = g.Dial(m.as(user, path))
	s.Send(`{"type":2,"topic":%q}`, topic)
	s.Read()
	s.Send(`{"type":5,"topic":%q}`, topic)
	return s, gt.Decode[struct{ ID uint64 }](s).ID
}

// publisher is one way to publish.
type publisher struct {
	name      string
	hasFields bool   // it can send more than data
	client    string // its id, if its protocol tells it
	publish   func(topic, data, fields string)
}

func (m *matrix) publishers() []publisher {
	const message = `{"type":%s,"topic":%q,"data":%s%s}`
	socket := m.from.Dial(m.as("signal", "/signal"))
	sdk, sdkID := m.centrifuge(m.from, "centrifuge")
	all := []publisher{
		{"signal", true, "", func(topic, data, fields string) { socket.Send(message, `"publish"`, topic, data, fields) }},
		{"polling", true, "", func(topic, data, fields string) {
			postSignal(m.t, m.from, m.as("polling", "/signal?subscriber_id=sender"), fmt.Sprintf(message, `"publish"`, topic, data, fields))
		}},
		{"centrifuge", false, sdkID, func(topic, data, _ string) {
			sdk.Send(`{"id":2,"publish":{"channel":%q,"data":%s%s}}`, topic, data, forged)
			sdk.Expect(`{"id":2,"publish":{}}`)
		}},
		{"back end", false, "", func(topic, data, _ string) {
			callAPI(m.t, m.from, "POST /api/publish", fmt.Sprintf(`{"topic":%q,"data":%s}`, topic, data), http.StatusOK)
		}},
	}
	for _, name := range []string{"peers", "koshare"} {
		peer, id := m.peer(m.from, name, "/"+name, "elsewhere-"+name)
		all = append(all, publisher{name, true, fmt.Sprint(id), func(topic, data, fields string) { peer.Send(message, "6", topic, data, fields) }})
	}
	if m.embedded != nil {
		mounted := m.from.Dial(m.as("mounted", "/mounted"))
		all = append(all, publisher{"mounted", false, "", func(topic, data, _ string) { mounted.Send("%s %s", topic, strings.Trim(data, `"`)) }})
	}
	return all
}

// info returns the member that names p's sender.
func (m *matrix) info(p sent) string {
	switch {
	case p.client == "":
		return ""
	case m.authorised:
		return fmt.Sprintf(`,"info":{"user":%q,"client":%q,"conn_info":{"name":"%[1]s's"}}`, p.by, p.client)
	}
	return fmt.Sprintf(`,"info":{"user":"","client":%q}`, p.client)
}

// own returns p's data and, if it has forged fields, those that mean nothing to the receiver.
// A sender's field that its own protocol sets reaches nobody.
func (p sent) own(keys ...string) string {
	fields := fmt.Sprintf(`"data":"%d"`, p.data)
	signals := p.by == "signal" || p.by == "polling"
	for _, key := range keys {
		switch {
		case !p.forges, key == "clients" && signals, key == "src" && !signals:
		case key == otherCase:
			fields += otherCase
		default:
			fields += fmt.Sprintf(`,%q:"forged"`, key)
		}
	}
	return fields
}

func (m *matrix) asEvent(topic string, p sent) string {
	return fmt.Sprintf(`{"topic":%q,%s%s}`, topic, p.own("error", "clients"), m.info(p))
}

func (m *matrix) asCentrifuge(p sent) string {
	if p.offset == 0 {
		return "{" + p.own() + m.info(p) + "}"
	}
	return fmt.Sprintf(`{%s%s,"offset":%d}`, p.own(), m.info(p), p.offset)
}

// expect compares as JSON, where the last of two keys hides the first, and so also counts the forgeries.
func (m *matrix) expect(receiver string, p sent, got, want string) {
	m.t.Helper()
	var a, b any
	if json.Unmarshal([]byte(got), &a) != nil || json.Unmarshal([]byte(want), &b) != nil || !reflect.DeepEqual(a, b) {
		m.t.Errorf("from %s to %s:\ngot  %s\nwant %s", p.by, receiver, got, want)
	}
	for _, key := range []string{"src", "info", "clients", "offset"} {
		gateways := strings.Contains(want, `"`+key+`":`) && !strings.Contains(want, `"`+key+`":"forged"`)
		if gateways && strings.Contains(unescapeKeys.Replace(got), `"`+key+`":"forged"`) {
			m.t.Errorf("from %s to %s: %q comes twice in %s", p.by, receiver, key, got)
		}
	}
}

var unescapeKeys = strings.NewReplacer(`\u0073`, "s", `\u006f`, "o")

func (m *matrix) run() {
	publishers := m.publishers()
	m.live("plain", publishers)
	m.stored(m.live("kept", publishers))
	m.direct()
}

// live has each publisher publish to topic, and checks what every kind of subscriber gets.
func (m *matrix) live(topic string, publishers []publisher) (all []sent) {
	subscribe := fmt.Sprintf(`{"type":"subscribe","topics":[%q]}`, topic)
	koshare, _ := m.peer(m.to, "reader", "/koshare", topic)
	peer, _ := m.peer(m.to, "reader", "/peers", topic)
	koshare.Read() // the Hello
	socket := m.to.Dial(m.as("reader", "/signal"))
	socket.Send(subscribe)
	socket.Ping()
	mailbox := m.as("reader", "/signal?subscriber_id="+topic)
	postSignal(m.t, m.to, mailbox, subscribe)
	polling := m.to.Stream(mailbox)
	events := m.to.Stream(m.as("reader", "/events?topic="+topic))
	backEnd := gt.OpenStream(m.t, "http://"+m.to.Admins[0]+"/api/events?pattern="+topic+"*")
	sdk, _ := m.centrifuge(m.to, "reader")
	sdk.Send(`{"id":2,"subscribe":{"channel":%q}}`, topic)
	sdk.Read()
	heard := make(chan gateway.Message, 1)
	if m.embedded != nil {
		if err := m.embedded.Gateway.Subscribe(topic, func(message gateway.Message) { heard <- message }); err != nil {
			m.t.Fatal(err)
		}
		defer m.embedded.Unsubscribe(topic)
	}

	for _, from := range publishers {
		for _, fields := range []string{"", forged} {
			p := sent{by: from.name, data: len(all), forges: from.hasFields && fields != ""}
			if topic == "kept" {
				p.offset = len(all) + 1
			}
			from.publish(topic, fmt.Sprintf(`"%d"`, p.data), fields)

			packet := peer.Read()
			p.client = m.sourceOf(packet, from)
			all = append(all, p)
			want := fmt.Sprintf(`{"type":6,"topic":%q,%s,"src":%s}`, topic, p.own("info", "offset", "clients", otherCase), cmp.Or(p.client, "0"))
			m.expect("peers", p, packet, want)
			m.expect("koshare", p, koshare.Read(), want)
			want = fmt.Sprintf(`{"type":"publish","topic":%q,%s,"clients":2}`, topic, p.own("info", "offset", "src", otherCase))
			m.expect("signal", p, socket.Read(), want)
			m.expect("polling", p, polling.Next().Data, "["+want+"]")
			m.expect("/events", p, events.Next().Data, m.asEvent(topic, p))
			m.expect("/api/events", p, backEnd.Next().Data, m.asEvent(topic, p))
			m.expect("centrifuge", p, sdk.Read(), fmt.Sprintf(`{"push":{"channel":%q,"pub":%s}}`, topic, m.asCentrifuge(p)))
			if m.embedded != nil {
				m.expectMessage(p, receive(m.t, heard))
			}
		}
	}
	return all
}

// sourceOf returns the id of the client that sent a packet, or "" for the back end.
func (m *matrix) sourceOf(packet string, from publisher) string {
	m.t.Helper()
	var members map[string]json.RawMessage
	_ = json.Unmarshal([]byte(packet), &members)
	id, err := strconv.ParseUint(string(members["src"]), 10, 53)
	if err != nil || (id == 0) != (from.name == "back end") || from.client != "" && from.client != fmt.Sprint(id) {
		m.t.Fatalf("%s, whose id is %q, sent %s", from.name, from.client, packet)
	}
	if id == 0 {
		return ""
	}
	return fmt.Sprint(id)
}

func (m *matrix) expectMessage(p sent, got gateway.Message) {
	m.t.Helper()
	user, info := "", ""
	if m.authorised && p.client != "" {
		user, info = p.by, fmt.Sprintf(`{"name":"%s's"}`, p.by)
	}
	if fmt.Sprint(got.Sender) != cmp.Or(p.client, "0") || got.User != user || string(got.Info) != info || got.Local || string(got.Data) != fmt.Sprint(p.data) {
		m.t.Errorf("from %s, whose id is %q, the program got %+v", p.by, p.client, got)
	}
}

// stored checks every way to read or recover the history.
func (m *matrix) stored(all []sent) {
	type list struct {
		Epoch        string
		Publications []json.RawMessage
	}
	var page list
	_ = json.Unmarshal([]byte(callAPI(m.t, m.to, "GET /api/history/kept", "", http.StatusOK)), &page)
	sdk, _ := m.centrifuge(m.to, "reader")
	sdk.Send(`{"id":2,"history":{"channel":"kept","limit":100}}`)
	read := gt.Decode[struct{ History list }](sdk).History
	sdk.Send(`{"id":3,"subscribe":{"channel":"kept","recover":true,"epoch":%q}}`, page.Epoch)
	recovered := gt.Decode[struct{ Subscribe list }](sdk).Subscribe
	for _, l := range []list{page, read, recovered} {
		if len(l.Publications) != len(all) {
			m.t.Fatalf("got %s, want %d publications", l.Publications, len(all))
		}
	}
	events := m.to.Stream(m.as("reader", "/events?topic=kept&last=100"))
	backEnd := gt.OpenStream(m.t, "http://"+m.to.Admins[0]+"/api/events?topic=kept&last=100")
	for i, p := range all {
		m.expect("/api/history", p, string(page.Publications[i]), fmt.Sprintf(`{"offset":%d,%s%s}`, p.offset, p.own("error", "clients"), m.info(p)))
		m.expect("centrifuge's history", p, string(read.Publications[i]), m.asCentrifuge(p))
		m.expect("centrifuge's recovery", p, string(recovered.Publications[i]), m.asCentrifuge(p))
		m.expect("/events?last", p, events.Next().Data, m.asEvent("kept", p))
		m.expect("/api/events?last", p, backEnd.Next().Data, m.asEvent("kept", p))
	}
	if m.embedded != nil {
		messages := must(m.embedded.History(m.t.Context(), "kept", gateway.HistoryQuery{})).Messages
		for i, p := range all {
			m.expectMessage(p, messages[i])
		}
	}
}

func (m *matrix) direct() {
	for _, from := range []string{"peers", "koshare"} {
		for _, to := range []string{"peers", "koshare"} {
			topic := from + " to " + to
			receiver, dst := m.peer(m.to, "reader", "/"+to, topic)
			sender, src := m.peer(m.from, from, "/"+from, "not "+topic)
			sender.Send(`{"type":4,"topic":%q,"dst":1,"data":"0"%s,"d\u0073t":%d}`, topic, forged, dst)
			p := sent{by: from, forges: true}
			want := fmt.Sprintf(`{"type":4,"topic":%q,"dst":%d,%s,"src":%d}`, topic, dst, p.own("info", "offset", "clients", otherCase), src)
			m.expect(to+", directly", p, receiver.Read(), want)
		}
	}
}
