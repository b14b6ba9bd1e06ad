package faults

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const (
	noRules   = "# none\n"
	chatRules = "[[topic]]\nmatch = 'chat.*'\nhistory = true\nhistory-ttl = '30d'\n"
	reloaded  = "reloaded certificates and keys, and the rules"
)

// configured is a gateway with a settings file.
type configured struct {
	*gt.Process
	t    *testing.T
	file string
}

func spawnWithFile(t *testing.T, flags ...string) configured {
	c := configured{t: t, file: filepath.Join(t.TempDir(), "signalbox.toml")}
	c.write(noRules)
	c.Process = spawn(t, append(flags, "--config", c.file)...)
	return c
}

func (c configured) write(content string) {
	if err := os.WriteFile(c.file, []byte(content), 0o600); err != nil {
		c.t.Fatal(err)
	}
}

func (c configured) reload(content, logged string) {
	c.t.Helper()
	before := strings.Count(c.Logs(), logged)
	c.write(content)
	if err := c.Cmd.Process.Signal(syscall.SIGHUP); err != nil {
		c.t.Fatal(err)
	}
	gt.Eventually(c.t, "the log says "+logged, func() bool { return strings.Count(c.Logs(), logged) > before })
}

func (c configured) publish(data string) string {
	return c.Admin(http.MethodPost, "/api/publish", `{"topic":"chat.a","data":`+data+`}`).Body
}

func TestSIGHUPReloadsTheRulesAndDropsNobody(t *testing.T) {
	p := spawnWithFile(t)
	unharmed, stream := bystanders(t, p.Target), p.Stream("/events?topic=chat.a")

	p.reload("max-patterns = 7\njwt-secret = 'not for the log'\n"+chatRules, reloaded)
	contains(t, p.Logs(), `need a restart" flags=--enable-jwt-auth,--jwt-secret,--max-patterns`+"\n")
	contains(t, p.Admin(http.MethodGet, "/api/topics/chat.a", "").Body, `"history":true,"history-size":1000,"history-ttl":2592000`)
	contains(t, p.publish("1"), `"offset":1`)
	if event := stream.Expect(`{"topic":"chat.a","data":1}`); event.ID == "" {
		t.Error("the event has no id")
	}

	p.reload(chatRules+"histroy-size = 5", `keeping the old rules: `+p.file+`:5: unknown key \"histroy-size\"`)
	p.AwaitMetric("signalbox_rules_reload_failed", 1)
	contains(t, p.publish("2"), `"offset":2`)
	stream.Expect(`{"topic":"chat.a","data":2}`)

	p.reload(noRules, reloaded)
	p.AwaitMetric("signalbox_rules_reload_failed", 0)
	gt.EqualJSON(t, p.publish("3"), `{"result":"ok","published":1}`)
	stream.Expect(`{"topic":"chat.a","data":3}`)
	unharmed()
	if strings.Contains(p.Logs(), "not for the log") {
		t.Error("the log has a secret")
	}
}

func TestAReloadOutlastsANodeThatIsKilledAndOneThatIsPaused(t *testing.T) {
	cluster := "--nats-url=" + natstest.Single(t).URL()
	a, killed, paused := spawnWithFile(t, cluster), spawnWithFile(t, cluster), spawnWithFile(t, cluster)
	killed.Kill()
	paused.Pause()
	a.reload(chatRules, reloaded)
	contains(t, a.publish("1"), `"offset":1`)
	paused.Resume()
	paused.AwaitMetric("signalbox_cluster_rules_differ", 1)
	contains(t, paused.publish("2"), `"offset":2`)
}
