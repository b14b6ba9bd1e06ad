package redis_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/engine/redis"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const password = "s3cret"

// server is a real redis-server with a password, and with TLS if it has a certificate.
type server struct {
	t    *testing.T
	port string
	cert *gt.KeyPair
	more []string // arguments
	cmd  *exec.Cmd
}

// freePort returns one that no other test gets, even while its server is down.
func freePort(t *testing.T) string {
	_, port, _ := net.SplitHostPort(natstest.FreeAddrs(t, 1)[0])
	return port
}

func startRedis(t *testing.T, cert *gt.KeyPair, more ...string) *server {
	s := &server{t: t, port: freePort(t), cert: cert, more: more}
	s.start()
	t.Cleanup(s.kill)
	return s
}

func (s *server) start() {
	args := []string{"--bind", "127.0.0.1", "--save", "", "--dir", s.t.TempDir(), "--requirepass", password, "--port", s.port}
	if s.cert != nil {
		args = append(args, "--port", "0", "--tls-port", s.port, "--tls-auth-clients", "no", "--tls-cert-file", s.cert.CertFile, "--tls-key-file", s.cert.KeyFile)
	}
	s.cmd = exec.Command(gt.Tool(s.t, "redis-server"), append(args, s.more...)...)
	if err := s.cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.await("PONG", "PING")
}

func (s *server) kill() {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
}

func (s *server) cli(command ...string) string {
	args := []string{"-h", "127.0.0.1", "-p", s.port, "-a", password}
	if s.cert != nil {
		args = append(args, "--tls", "--cacert", s.cert.CertFile)
	}
	out, _ := exec.Command("redis-cli", append(args, command...)...).Output()
	return strings.Join(strings.Fields(string(out)), " ")
}

func (s *server) await(want string, command ...string) {
	s.t.Helper()
	gt.Eventually(s.t, fmt.Sprint(command, " is ", want), func() bool { return s.cli(command...) == want })
}

func (s *server) url(scheme string) string {
	return scheme + "://:" + password + "@127.0.0.1:" + s.port
}

func signalOnly(c *gateway.Config) { c.Protocols = []string{"signal"} }

func attach(t *testing.T, s *server) (*gt.Node, *redis.Engine) {
	g := gt.Start(t, signalOnly)
	engine, err := redis.New(g.Gateway, s.url("redis"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(engine.Close)
	g.Attach(engine)
	return g, engine
}

const published = `{"type":"publish","topic":"room","data":%q,"clients":1}`

func TestPublishReachesASocketOnceAlsoAfterARestart(t *testing.T) {
	s := startRedis(t, nil)
	g, engine := attach(t, s)
	socket := g.Subscribe("room")
	tail := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=r*&pattern=*m")
	for range 2 {
		s.await("room 1", "PUBSUB", "NUMSUB", "room")
		s.await("2", "PUBSUB", "NUMPAT")
		// Equal messages in a row are not copies of each other.
		for _, message := range [][2]string{{"room", "hello"}, {"room", "hello"}, {"ram", "x"}, {"ram", "x"}, {"room", "last"}} {
			s.cli("PUBLISH", message[0], message[1])
			tail.Expect(`{"topic":%q,"data":%q}`, message[0], message[1])
			if message[0] == "room" {
				socket.Expect(published, message[1])
			}
		}
		s.kill()
		gt.Eventually(t, "the engine reports the break", func() bool { return engine.Err() != nil })
		s.start()
		gt.Eventually(t, "the engine is back", func() bool { return engine.Err() == nil })
	}
	_ = socket.Conn.CloseNow()
	s.await("room 0", "PUBSUB", "NUMSUB", "room")
}

func TestTwoGatewaysShareARedis(t *testing.T) {
	s := startRedis(t, nil)
	a, engine := attach(t, s)
	b, _ := attach(t, s)
	a.SetDefaultEngine(engine)
	sockets := []*gt.Socket{a.Subscribe("room"), b.Subscribe("room")}
	s.await("room 2", "PUBSUB", "NUMSUB", "room")
	for _, text := range []string{"one", "two"} {
		if err := a.Publish("room", []byte(text)); err != nil {
			t.Fatal(err)
		}
		for _, socket := range sockets {
			socket.Expect(published, text)
		}
	}
}

func TestTheBinarySpeaksTLSToRedis(t *testing.T) {
	cert := gt.Certificate(t)
	s := startRedis(t, &cert)
	cmd := exec.Command(gt.Binary(t), gt.ServeArgs(t.TempDir(), "--redis-url", s.url("rediss"))...)
	cmd.Env = append(os.Environ(), "SSL_CERT_FILE="+cert.CertFile)
	socket := gt.SpawnCommand(t, cmd).Subscribe("room")
	s.await("room 1", "PUBSUB", "NUMSUB", "room")
	s.cli("PUBLISH", "room", "hello")
	socket.Expect(published, "hello")
}

func TestErrorsNameTheCauseAndNotThePassword(t *testing.T) {
	s, g := startRedis(t, nil), gt.Start(t, signalOnly)
	for url, cause := range map[string]string{
		"redis://:mistaken@127.0.0.1:" + s.port: "WRONGPASS",
		"redis://:mistaken@127.0.0.1:port":      "not a URL",
		"http://:mistaken@127.0.0.1:" + s.port:  "scheme",
	} {
		if _, err := redis.New(g.Gateway, url); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "mistaken") {
			t.Errorf("%s gave %v", url, err)
		}
	}
}

func TestPatternsMatchCharactersAndNotBytes(t *testing.T) {
	s := startRedis(t, nil)
	g, _ := attach(t, s)
	tail := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=caf?")
	other := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=caf[^x]&topic=marker") // the same to Redis
	s.await("marker 1", "PUBSUB", "NUMSUB", "marker")
	other.Close()
	s.await("marker 0", "PUBSUB", "NUMSUB", "marker")
	s.cli("PUBLISH", "cafeteria", "no")
	s.cli("PUBLISH", "café", "yes")
	tail.Expect(`{"topic":"café","data":"yes"}`)
}
