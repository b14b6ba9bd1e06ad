package main

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
)

func TestRulesAreReadAsPeopleTypeThem(t *testing.T) {
	want := []gateway.TopicRule{
		{Match: "chat.*", History: new(true), HistorySize: 100000, HistoryTTL: 720 * time.Hour, MaxHistoryBytes: 20 << 30, Presence: new(false)},
		{Match: "px.[a,b]", Latest: new(true), Wildcards: new(true), BatchDelay: new(time.Duration(0))},
	}
	for _, content := range []string{
		`loops = 1
		[[topic]]
		match = "chat.*"
		history = true
		history-size = 100_000
		history_ttl = "30d"
		max-history-bytes = "20 GiB" # its own pool
		presence = false
		[[ topic ]]
		latest = "yes"
		wildcards = true
		batch-delay = 0
		match = 'px.[a,b]'`,

		`topic = [
		{match = "chat.*", history = true, history-size = 100000, history-ttl = "720h", max-history-bytes = "20GiB", presence = false},
		{match = "px.[a,b]", latest = true, wildcards = true, batch-delay = "0ms"}]
		loops = 1`,
	} {
		serve := parsed[*serveCmd](t, nil, "serve", "--config", configFile(t, content))
		if cfg := serve.config(); cfg.Loops != 1 || len(cfg.History.Topics) > 0 || !reflect.DeepEqual(cfg.Topics, want) {
			t.Errorf("got %+v", cfg.Topics)
		}
		const shown = "[[topic]] match=chat.* history=true history-size=100000 history-ttl=720h max-history-bytes=20GiB presence=false"
		if !strings.Contains(serve.report, shown) {
			t.Errorf("--check shows %s", serve.report)
		}
	}
}

func TestAFaultInARuleIsNamedWithItsLine(t *testing.T) {
	const rule = "[[topic]]\nmatch = 'a'\n"
	for content, want := range map[string]string{
		rule + "histroy = true":               `:3: unknown key "histroy" in [[topic]]; did you mean "history"?`,
		rule + "colour = 1":                   `:3: unknown key "colour" in [[topic]]; the keys are match, history,`,
		rule + "loops = 1":                    `:3: unknown key "loops" in [[topic]]; it is for the whole gateway`,
		rule + "history = ['a']":              ":3: history: takes one value, not a list",
		rule + "history = 'a.*'":              `:3: history: must be true or false, not "a.*"`,
		rule + "history-size = true":          ":3: history-size: takes a value, not true or false",
		rule + "history-size = 0":             ":3: history-size: must be more than 0",
		rule + "history-size = -1":            ":3: history-size: must be a whole number",
		rule + "history-ttl = 30":             ":3: history-ttl: needs a unit",
		rule + "max-history-bytes = 20":       ":3: max-history-bytes: needs a unit",
		rule + "batch-delay = 50":             ":3: batch-delay: the value must be from 0s to 10s, not 50s",
		rule + "match = 'b'":                  ":3: match: is already set by ",
		rule + "[[topic]]\nlatest = true":     ":3: this [[topic]] needs a match",
		"[[topic]]\nmatch = ''":               ":2: match: must not be empty",
		"[[topic]]\nmatch = 1":                ":2: match: is text, so it needs quotes",
		"[[topic]]\nmatch = 'a['":             ":2: match: pattern \"a[\" has a [ that is never closed",
		"[topic]\nmatch = 'a'":                `:1: the file has no tables such as "topic": flags stand at the top, and each rule under [[topic]]`,
		"[[topics]]\nmatch = 'a'":             `:1: the file has no tables such as "topics"`,
		"latest = true":                       `:1: "latest" is a key of a rule`,
		"topic = 'a'":                         ":1: topic is a list of rules",
		"topic = [\n{match = 'a'},\n{a = 1}]": `:3: unknown key "a"`,
		"topic = [\n{match = 'a'},\n{}]":      ":3: this [[topic]] needs a match",
	} {
		wantText(t, refusal(nil, "serve", "--check", "--config", configFile(t, content)), "signalbox.toml"+want)
	}
}
