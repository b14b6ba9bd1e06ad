package interop

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

func TestEventSourceLibrariesMissNothingAcrossADrop(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir(), "--history", "t")
	public, admin := relay.New(t, g.Addr), relay.New(t, g.Admins[0])
	links := relay.Group{public, admin}
	const (
		event = `{"topic":"t","data":%d}`
		batch = `[{"type":"publish","topic":"t","data":%d,"clients":2}]`
	)
	var readers []*libraryReader
	for _, library := range []string{"eventsource", "event-source-polyfill"} {
		poller := gt.Poller{Target: g.Target, ID: library}
		poller.Post(`{"type":"subscribe","topics":["t"]}`)
		readers = append(readers,
			readWith(t, library, public.Addr+"/events?topic=t", event),
			readWith(t, library, admin.Addr+"/api/events?pattern=t*", event),
			readWith(t, library, public.Addr+poller.Path(), batch))
	}
	for _, r := range readers {
		r.expect("opened")
	}
	witness := g.Stream("/events?topic=t")
	// The first drop comes before any publication, the second after one, and the last round has none.
	for n, drops := range []bool{true, true, false} {
		if drops {
			links.BlackHole()
		}
		g.Admin("POST", "/api/publish", fmt.Sprintf(event, n))
		witness.Expect(event, n)
		if drops {
			links.Cut()
			links.Heal()
		}
		for _, r := range readers {
			r.expect(fmt.Sprintf(r.form, n))
		}
	}
}

func TestAnEventSourceStartsAtTheIDInTheAnswerToAPublication(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir(), "--history", "t", "--history-partitions", "3")
	const event = `{"topic":"t","data":%d}`
	var answers struct {
		ID        string
		Positions []struct{ ID string }
	}
	for _, body := range []string{fmt.Sprintf(event, 1), fmt.Sprintf("["+event+","+event+"]", 2, 3)} {
		if err := json.Unmarshal([]byte(g.Admin("POST", "/api/publish", body).Body), &answers); err != nil {
			t.Fatal(err)
		}
	}
	for _, library := range []string{"eventsource", "event-source-polyfill"} {
		for next, id := range map[int]string{2: answers.ID, 3: answers.Positions[0].ID} {
			r := readWith(t, library, g.Addr+"/events?topic=t&last_event_id="+id, event)
			r.skips = "opened"
			r.expect(fmt.Sprintf(event, next))
		}
	}
}

func TestAPolyfillsIDOutranksTheOneThatThePageSaved(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir(), "--history", "t")
	g.Admin("POST", "/api/publish", `[{"topic":"t","data":1},{"topic":"t","data":2},{"topic":"t","data":3}]`)
	all := g.Stream("/events?topic=t&last=3")
	first, second := all.Next().ID, all.Next().ID
	g.Stream("/events?topic=t&last=3&last_event_id=" + first + "&lastEventId=" + second).Expect(`{"topic":"t","data":3}`)
	g.Stream("/events?topic=t&lastEventId="+first, "Last-Event-ID", second).Expect(`{"topic":"t","data":3}`)
}

// libraryReader is a Node.js process that reads one stream.
type libraryReader struct {
	t     *testing.T
	name  string
	form  string // of a publication
	skips string // a line that may come at any point
	lines *bufio.Scanner
	out   *os.File
}

func readWith(t *testing.T, library, address, form string) *libraryReader {
	t.Helper()
	for _, need := range []string{"node_modules/" + library, "scenarios/libraries.js"} {
		if _, err := os.Stat(need); err != nil {
			gt.Missing(t, need, "npm ci --prefix gateway/e2e/interop")
		}
	}
	out, in, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer in.Close()
	cmd := exec.Command(gt.Tool(t, "node"), "scenarios/libraries.js", library, "http://"+address)
	cmd.Stdout = in
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = stdin.Close()
		_ = cmd.Wait()
		_ = out.Close()
	})
	return &libraryReader{t: t, name: library + " at " + address, form: form, lines: bufio.NewScanner(out), out: out}
}

func (r *libraryReader) expect(want string) {
	r.t.Helper()
	_ = r.out.SetReadDeadline(time.Now().Add(gt.Patience))
	read := r.lines.Scan()
	if read && r.lines.Text() == r.skips {
		read = r.lines.Scan()
	}
	if !read || r.lines.Text() != want {
		r.t.Fatalf("%s: got %q, %v; want %s", r.name, r.lines.Text(), r.lines.Err(), want)
	}
}
