package docs

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// plainText is the language of output, transcripts, diagrams and other programs' settings.
const plainText = "text"

// textChecks tells such blocks apart by how they start. The first pattern that matches decides.
var textChecks = []struct {
	start string
	check func(t *testing.T, text string)
}{
	{`data: `, checkEvent},
	{`id: `, checkEventWithHistory},
	{`event: join`, checkJoin},
	{`retry: `, checkPoll},
	{`→ .*"paths"`, checkIcepeakTranscript},
	{`> .*"connect"`, checkSeedTranscript},
	{`location `, checkNginxLocation},
	{`accounts \{`, checkNATSSettings},
	{`ACL `, checkRedisUser},
	{`--\S+  `, checkReport},
	{`--`, checkFlags},
	{`signalbox: `, checkSettingErrors},
	{`nodes of an earlier`, checkMessage},
	{`\S+/  `, checkTree},
	{`\w+ +> `, checkLayers},
}

func TestEveryTextBlockIsTrue(t *testing.T) {
	t.Parallel()
	for name, page := range pages(t) {
		for _, b := range page.Blocks {
			if b.Language != plainText {
				continue
			}
			t.Run(fmt.Sprint(name, ":", b.Line), func(t *testing.T) {
				for _, kind := range textChecks {
					if regexp.MustCompile("^" + kind.start).MatchString(b.Text) {
						kind.check(t, b.Text)
						return
					}
				}
				t.Error("nothing checks this block; add it to textChecks")
			})
		}
	}
}

// serveCheck runs `signalbox serve --check` in a shell, beside a signalbox.toml, and returns all that it prints.
func serveCheck(t *testing.T, variables, flags, file string) string {
	cmd := exec.Command("sh", "-c", variables+` "$0" serve --check --config signalbox.toml `+flags, gt.Binary(t))
	cmd.Dir, cmd.Env = filepath.Dir(saved(t, "signalbox.toml", file+"\n# the end")), []string{}
	out, _ := cmd.CombinedOutput() // the output tells of a failure
	return string(out)
}

func saved(t *testing.T, name, content string) string {
	name = filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// wantLines checks that each line of text is one of output, apart from the width of its gaps.
func wantLines(t *testing.T, output, text string) {
	for line := range strings.Lines(text) {
		same := func(printed string) bool { return slices.Equal(strings.Fields(printed), strings.Fields(line)) }
		if !slices.ContainsFunc(strings.Split(output, "\n"), same) {
			t.Errorf("%q is not a line of:\n%s", line, output)
		}
	}
}

func checkFlags(t *testing.T, text string) {
	wantLines(t, serveCheck(t, "", text, ""), "The settings are valid.")
}

func checkReport(t *testing.T, text string) {
	wantLines(t, serveCheck(t, "JWT_SECRET=s", "", `listen = [":8080", "icepeak=:3000"]`), text)
}

func checkSettingErrors(t *testing.T, text string) {
	wantLines(t, serveCheck(t, "", "", "\n\nlisen = ':1'")+serveCheck(t, "SIGNALBOX_LOOPS=many", "", ""), text)
}

// checkMessage finds the format of a message that takes an earlier release to provoke.
func checkMessage(t *testing.T, text string) {
	source, err := os.ReadFile(filepath.Join(manual.Root(), "gateway/internal/store/migrate/migrate.go"))
	format := regexp.MustCompile(`\d+`).ReplaceAllString(strings.TrimSpace(text), "%d")
	if err != nil || !strings.Contains(string(source), `"`+format) {
		t.Errorf("no error starts with %q (%v)", format, err)
	}
}

// checkTree reads an indented list of folders. Each line has one or more, and then words about them.
func checkTree(t *testing.T, text string) {
	parents := []string{""} // by depth
	for line := range strings.Lines(text) {
		depth := (len(line) - len(strings.TrimLeft(line, " "))) / 2
		for word := range strings.FieldsSeq(line) {
			if !strings.HasSuffix(word, "/") {
				break
			}
			parents = append(parents[:depth+1], parents[depth]+word)
			if !exists(parents[depth+1]) {
				t.Errorf("there is no %s", parents[depth+1])
			}
		}
	}
}

// checkLayers checks the names alone. The linter holds the imports to their order.
func checkLayers(t *testing.T, text string) {
	for _, name := range regexp.MustCompile(`\w+`).FindAllString(text, -1) {
		if !exists(name) && !exists(path.Join("gateway/internal", name)) {
			t.Errorf("there is no folder %s", name)
		}
	}
}

// background runs a server until the test ends.
func background(t *testing.T, name string, args ...string) {
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = t.TempDir(), t.Output()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test's context has killed it
}

func checkNginxLocation(t *testing.T, text string) {
	g, addr := gt.Start(t), natstest.FreeAddrs(t, 1)[0]
	config := saved(t, "nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid pid; events {}
		http {
			access_log off;
			client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
			upstream signalbox { server %s; }
			server { listen %s; %s }
		}`, g.Addr, addr, text))
	background(t, gt.Tool(t, "nginx"), "-e", "stderr", "-p", filepath.Dir(config), "-c", config)
	var r gt.Response
	gt.Eventually(t, "nginx answers", func() bool {
		var err error
		r, err = gt.TryDo("GET", "http://"+addr+strings.Fields(text)[1]+"healthz", "")
		return err == nil
	})
	if r.Body != "ok\n" {
		t.Errorf("got %+v", r)
	}
	gt.Do(t, "PUT", "http://"+addr+strings.Fields(text)[1]+"icepeak/a%2Fb%20c?durable", "1")
	if r := g.Do("GET", "/icepeak", ""); r.Body != `{"a/b c":1}` {
		t.Errorf("the document is %s", r.Body)
	}
	if r := gt.Do(t, "PUT", "http://"+addr+strings.Fields(text)[1]+"icepeak/a?merge", "1"); !strings.Contains(r.Body, `\"merge\"`) {
		t.Errorf("the query did not arrive as it was sent: %+v", r)
	}
}

func checkNATSSettings(t *testing.T, text string) {
	cmd := exec.Command("go", "tool", "nats-server", "-t", "-c", saved(t, "nats.conf", text))
	cmd.Env = append(os.Environ(), "SIGNALBOX_PASSWORD=secret")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}

// checkRedisUser makes the user, and has a gateway receive as that user.
func checkRedisUser(t *testing.T, text string) {
	addr := natstest.FreeAddrs(t, 1)[0]
	host, port, _ := strings.Cut(addr, ":")
	background(t, gt.Tool(t, "redis-server"), "--bind", host, "--port", port, "--save", "")
	redis := func(command string) string {
		args := append([]string{"-h", host, "-p", port}, strings.Fields(command)...)
		out, _ := exec.Command(gt.Tool(t, "redis-cli"), args...).Output() // the answer tells of a failure
		return strings.TrimSpace(string(out))
	}
	gt.Eventually(t, "Redis answers", func() bool { return redis("PING") == "PONG" })
	if answer := redis(text); answer != "OK" {
		t.Fatalf("got %s", answer)
	}
	stream := gt.Spawn(t, t.TempDir(), "--protocols", "events", "--redis-url", "redis://signalbox:PASSWORD@"+addr).Stream("/events?topic=news")
	gt.Eventually(t, "the gateway has subscribed", func() bool { return redis("PUBLISH news hello") == "1" })
	stream.Expect(`{"topic":"news","data":"hello"}`)
}
