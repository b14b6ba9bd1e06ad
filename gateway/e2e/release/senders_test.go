package release

import (
	"encoding/json"
	"fmt"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// ffd5588 wrote testdata/senders.jsonl. It stored no info for a signalling client or a peer,
// and the two sent their own "src", "info", "offset" and "error" beside a "note".
func TestAnEarlierHistoryPassesNoClientForTheBackEnd(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	run(t, gt.Binary(t), "restore", "--data-dir", dir, "testdata/senders.jsonl")
	g := gt.Spawn(t, dir, "--history", "kept", "--history-ttl", "438000h")

	var page struct{ Publications []json.RawMessage }
	check(t, json.Unmarshal([]byte(g.Admin("GET", "/api/history/kept", "").Body), &page))
	sdk := g.Dial("/connection/websocket")
	sdk.Send(`{"id":1,"connect":{}}`)
	sdk.Read()
	sdk.Send(`{"id":2,"history":{"channel":"kept","limit":10}}`)
	read := gt.Decode[struct {
		History struct{ Publications []json.RawMessage }
	}](sdk).History
	events := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?topic=kept&last=10")

	stored := []struct{ data, fields, info string }{
		{"signal", `,"error":"forged","note":"kept"`, `,"info":{"user":"","client":"16777216"}`},
		{"peers", `,"error":"forged","note":"kept"`, `,"info":{"user":"","client":"16777217"}`},
		{"centrifuge", "", `,"info":{"user":"","client":"16777218"}`},
		{"back end", `,"src":"camera"`, ""},
	}
	if len(page.Publications) != len(stored) || len(read.Publications) != len(stored) {
		t.Fatalf("got %s and %s", page.Publications, read.Publications)
	}
	for i, p := range stored {
		events.Expect(`{"topic":"kept","data":%q%s%s}`, p.data, p.fields, p.info)
		gt.EqualJSON(t, string(page.Publications[i]), fmt.Sprintf(`{"offset":%d,"data":%q%s%s}`, i+1, p.data, p.fields, p.info))
		gt.EqualJSON(t, string(read.Publications[i]), fmt.Sprintf(`{"offset":%d,"data":%q%s}`, i+1, p.data, p.info))
	}
}
