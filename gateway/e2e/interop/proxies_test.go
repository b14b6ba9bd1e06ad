package interop

import (
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// shipped returns a file of docs/deploy with each old text replaced by the next.
func shipped(t *testing.T, name string, oldAndNew ...string) string {
	t.Helper()
	text, err := os.ReadFile("../../../docs/deploy/" + name)
	if err != nil {
		t.Fatal(err)
	}
	for i := 0; i < len(oldAndNew); i += 2 {
		if !strings.Contains(string(text), oldAndNew[i]) {
			t.Fatalf("%s lacks %q", name, oldAndNew[i])
		}
	}
	return strings.NewReplacer(oldAndNew...).Replace(string(text))
}

// runProxy runs a proxy in dir, with config in a file called config, until the test ends.
func runProxy(t *testing.T, dir, addr, config string, cmd *exec.Cmd) {
	t.Helper()
	log, err := os.Create(filepath.Join(dir, "log"))
	if err == nil {
		defer log.Close()
		err = os.WriteFile(filepath.Join(dir, "config"), []byte(config), 0o600)
	}
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGKILL)
		_ = cmd.Wait()
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("the proxy's log:\n%.4000s", text)
		}
	})
	gt.Eventually(t, "the proxy listens", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
}

// runNginx runs nginx as one process that keeps its files in the folder that it returns.
func runNginx(t *testing.T, addr, config string) (dir string) {
	t.Helper()
	dir, local := t.TempDir(), "http {"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		local += fmt.Sprintf(" %s_temp_path %s;", kind, kind)
	}
	runProxy(t, dir, addr, strings.Replace(config, "http {", local, 1),
		exec.Command(gt.Tool(t, "nginx"), "-p", dir, "-c", "config", "-e", "stderr", "-g", "daemon off; master_process off; pid pid;"))
	return dir
}

// shippedProxies start the HTTP proxies. Each returns the folder that has its logs.
var shippedProxies = map[string]func(t *testing.T, addr, gateway string) (dir string){
	"nginx": func(t *testing.T, addr, gateway string) string {
		return runNginx(t, addr, shipped(t, "nginx.conf", "listen 80;", "listen "+addr+";", "127.0.0.1:8080", gateway, "/var/log/nginx/", ""))
	},
	"caddy": func(t *testing.T, addr, gateway string) string {
		dir := t.TempDir()
		cmd := exec.Command(gt.Tool(t, "caddy"), "run", "--adapter", "caddyfile", "--config", "config")
		cmd.Env = []string{"HOME=" + dir}
		// With debug, the log quotes every request that fails, whatever the version.
		options, site := "\n{\ndebug\nadmin off\nauto_https off\n", "http://"+addr+" {\nbind 127.0.0.1"
		runProxy(t, dir, addr, shipped(t, "Caddyfile", "\n{\n", options, "realtime.example.com {", site, "127.0.0.1:8080", gateway), cmd)
		return dir
	},
}

// runHAProxy runs the shipped balancer, with one gateway for all of its nodes.
func runHAProxy(t *testing.T, addr, gateway string) (dir string) {
	dir = t.TempDir()
	cmd := exec.Command(gt.Tool(t, "haproxy"), "-db", "-f", "config")
	cmd.Env = []string{"BIND=" + addr, "NODE1=" + gateway, "NODE2=" + gateway, "NODE3=" + gateway}
	runProxy(t, dir, addr, shipped(t, "haproxy.cfg"), cmd)
	return dir
}

func everyShippedProxy() map[string]func(t *testing.T, addr, gateway string) (dir string) {
	all := maps.Clone(shippedProxies)
	all["haproxy"] = runHAProxy
	return all
}

func logsIn(dir string) (logs string) {
	files, _ := filepath.Glob(filepath.Join(dir, "*log")) // the pattern is valid
	for _, file := range files {
		text, _ := os.ReadFile(file) // the caller waits for what it needs
		logs += string(text)
	}
	return logs
}

func TestTheShippedProxiesLogNoToken(t *testing.T) {
	const token = "s3cr3t-t0ken"
	for name, start := range everyShippedProxy() {
		t.Run(name, func(t *testing.T) {
			direct, addr := gt.Spawn(t, t.TempDir(), "--trusted-proxy", "127.0.0.1", "--proxy-protocol", "127.0.0.1"), natstest.FreeAddrs(t, 1)[0]
			dir := start(t, addr, direct.Addr)
			query := "?topic=t&access_token=" + token
			header := []string{"Authorization", "Bearer " + token, "Cookie", "session=" + token, "Referer", "http://app.example/" + query}
			stream := gt.OpenStream(t, "http://"+addr+"/events"+query, header...)
			// Each of these is an error to the proxy: a body that is too large, a stream that breaks, and a node that is down.
			if name == "nginx" { // the others have no limit of their own
				large := gt.DialRaw(t, addr)
				large.Send("PUT /icepeak/a" + query + " HTTP/1.1\r\nHost: " + addr + "\r\nContent-Length: 99999999\r\n\r\n")
				large.Response()
			}
			direct.Kill()
			stream.TryNext()                                                                                                      // waits for the break
			_, _ = gt.TryDo(http.MethodGet, "http://"+addr+"/events"+query, "", append(header, "Accept", "text/event-stream")...) // HAProxy hangs up
			_, _ = gt.TryDo(http.MethodGet, "http://"+addr+"/last"+query, "", header...)
			last := map[string]string{"nginx": "/last 502", "caddy": `"/last`, "haproxy": "no server available"}[name]
			gt.Eventually(t, "the log has the last failure", func() bool { return strings.Contains(logsIn(dir), last) })
			if logs := logsIn(dir); strings.Contains(logs, token) {
				t.Errorf("the token is in the logs:\n%s", logs)
			}
		})
	}
}

func TestEveryKindOfRequestPassesTheShippedProxies(t *testing.T) {
	for name, start := range shippedProxies {
		t.Run(name, func(t *testing.T) {
			direct, addr := gt.Spawn(t, t.TempDir(), "--trusted-proxy", "127.0.0.1", "--max-address-connections", "1"), natstest.FreeAddrs(t, 1)[0]
			start(t, addr, direct.Addr)
			// Each client comes from a loopback address of its own, and claims to be the first.
			clients := byte(1)
			from := func(last byte) *gt.Wire {
				conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, last)}}).Dial("tcp", addr)
				if err != nil {
					t.Fatal(err)
				}
				return gt.NewWire(t, conn)
			}
			send := func(w *gt.Wire, head string) *gt.Wire {
				w.Send(strings.Replace(head, "Host: localhost", "X-Forwarded-For: 127.0.0.2\r\nForwarded: for=127.0.0.2\r\nHost: "+addr, 1))
				return w
			}
			ask := func(request, rest string) *gt.Wire {
				clients++
				return send(from(clients), request+" HTTP/1.1\r\nHost: localhost\r\n"+rest)
			}
			sized := func(body string) string { return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body) }

			clients++
			socket := send(from(clients), gt.Handshake("/signal"))
			socket.ExpectStatus(http.StatusSwitchingProtocols)
			if body := send(from(clients), gt.Handshake("/signal")).ExpectBody(http.StatusServiceUnavailable); !strings.Contains(body, "--max-address-connections") {
				t.Errorf("the same client's second socket got %s", body)
			}

			_, stream := ask("GET /events?topic=t", "Accept: text/event-stream\r\n\r\n").ExpectStatus(http.StatusOK)
			socket.Send(gt.Frame(gt.Fin|gt.Text, `{"type":"publish","topic":"t","data":"not buffered"}`))
			for got, piece := "", make([]byte, 1000); !strings.Contains(got, "not buffered"); {
				n, err := stream.Read(piece)
				got += string(piece[:n])
				if err != nil {
					t.Fatalf("after %q: %v", got, err)
				}
			}

			ask("GET /signal?subscriber_id=a&wait=0.01", "\r\n").ExpectBody(http.StatusOK)
			value := `"` + strings.Repeat("x", 2<<20) + `"`
			ask("PUT /icepeak/a%2Fb", sized(value)).ExpectBody(http.StatusAccepted)
			if got := ask("GET /icepeak", "\r\n").ExpectBody(http.StatusOK); got != `{"a/b":`+value+"}" {
				t.Errorf("the document is %.50s", got)
			}

			direct.Kill()
			ask("POST /signal", "Accept: text/event-stream\r\n"+sized("a=b")).ExpectBody(http.StatusBadGateway)
		})
	}
}

func TestAnEventSourceOutlivesARestartBehindTheShippedProxies(t *testing.T) {
	for name, start := range shippedProxies {
		t.Run(name, func(t *testing.T) {
			// The page's own site kills and starts the gateway when the page asks.
			site, mux := httptest.NewUnstartedServer(nil), http.NewServeMux()
			addrs, data, origin := natstest.FreeAddrs(t, 2), t.TempDir(), "http://"+site.Listener.Addr().String()
			running := make(chan *gt.Process, 1)
			spawn := func(http.ResponseWriter, *http.Request) {
				running <- gt.SpawnCommand(t, exec.Command(gt.Binary(t), "serve", "--listen", addrs[1], "--admin", "off", "--data-dir", data, "--allow-origin", origin))
			}
			mux.HandleFunc("/start", spawn)
			mux.HandleFunc("/kill", func(http.ResponseWriter, *http.Request) { (<-running).Kill() })
			mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><body>") })
			site.Config.Handler = mux
			site.Start()
			defer site.Close()
			spawn(nil, nil)
			start(t, addrs[0], addrs[1])
			play(t, "proxy", "restart", stage{Gateway: "http://" + addrs[0], Site: origin})
		})
	}
}

func TestAPlainProxyPassServesThePagesAndSaysWhatAHandshakeLost(t *testing.T) {
	g := gt.Start(t, func(c *gateway.Config) { c.AllowOrigins = []string{"https://app.example"} })
	addr := natstest.FreeAddrs(t, 1)[0]
	runNginx(t, addr, fmt.Sprintf(`events {} http { access_log off; server { listen %s;
		location / { proxy_pass http://%s; }
		location /ops { proxy_pass http://%[2]s/; }
		location /realtime { proxy_pass http://%s/; } } }`, addr, g.Admins[0], g.Addr))
	proxied := g.Via(addr)
	if r := proxied.Do(http.MethodGet, "/realtime/signal?subscriber_id=a", ""); r.Status != http.StatusOK {
		t.Errorf("under a prefix: %+v", r)
	}
	for _, path := range []string{"/realtime/", "/realtime/signal"} {
		w := proxied.Raw()
		w.Send(gt.Handshake(path))
		if r := w.Response(); r.Status != http.StatusUpgradeRequired || !strings.Contains(r.Body, "Upgrade: websocket") {
			t.Errorf("a handshake to %s: %+v", path, r)
		}
	}
	play(t, "proxy", "dashboard", stage{Admins: []string{"http://" + addr + "/", "http://" + addr + "/ops/"}})
}
