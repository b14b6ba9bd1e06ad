package docs

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const deploy = "../../../docs/deploy/"

// nodeWith returns the path of Node.js, if this package's npm module is installed.
func nodeWith(t *testing.T, module string) string {
	if _, err := os.Stat("node_modules/" + module); err != nil {
		gt.Missing(t, module, "npm ci --prefix gateway/e2e/docs")
	}
	return gt.Tool(t, "node")
}

type probe struct{ HTTPGet struct{ Path, Port string } }

type variable struct {
	Name, Value string
	ValueFrom   struct{ SecretKeyRef struct{ Name, Key string } }
}

// createdSecret follows the manual's steps for Kubernetes, and returns the values of the secret that they create.
func createdSecret(t *testing.T, natsURL string) map[string]string {
	home := t.TempDir()
	write(t, filepath.Join(home, "nats.url"), natsURL+"\n")
	write(t, filepath.Join(home, "jwt.secret"), rand.Text()+rand.Text()+"\n")
	values := map[string]string{}
	for _, match := range regexp.MustCompile(`--from-literal=([\w-]+)=(\S+)`).FindAllStringSubmatch(followRecipe(t, home, "kubectl apply"), -1) {
		values[match[1]] = match[2]
	}
	return values
}

type pod struct {
	TerminationGracePeriodSeconds int
	Containers                    []struct {
		Env                                         []variable
		StartupProbe, ReadinessProbe, LivenessProbe probe
	}
}

func TestTheKubernetesManifestIsValidAndItsPodAnswersItsProbes(t *testing.T) {
	t.Parallel()
	manifest, err := os.Open(deploy + "kubernetes.yaml")
	if err != nil {
		t.Fatal(err)
	}
	defer manifest.Close()
	validate := exec.Command(nodeWith(t, "kubernetes-models"), "manifest.js")
	validate.Stdin = manifest
	out, err := validate.CombinedOutput()
	var spec pod
	if err != nil || json.Unmarshal(out, &spec) != nil {
		t.Fatalf("%v: %s", err, out)
	}

	container, metrics := spec.Containers[0], natstest.FreeAddrs(t, 1)[0]
	serve := exec.Command(gt.Binary(t), "serve", "--listen", "127.0.0.1:0", "--admin", "off", "--metrics", metrics)
	serve.Dir = t.TempDir()
	secret := createdSecret(t, natstest.Single(t).URL())
	var drain time.Duration
	for _, variable := range container.Env {
		serve.Env = append(serve.Env, variable.Name+"="+cmp.Or(variable.Value, secret[variable.ValueFrom.SecretKeyRef.Key]))
		if d, err := time.ParseDuration(variable.Value); err == nil && strings.Contains(variable.Name, "DRAIN") {
			drain += d
		}
	}
	if grace := time.Duration(spec.TerminationGracePeriodSeconds) * time.Second; drain == 0 || grace <= drain {
		t.Errorf("a grace period of %v for a drain of %v", grace, drain)
	}
	g := gt.SpawnCommand(t, serve)
	expectStrangersRefused(t, g.Addr)
	for _, p := range []probe{container.StartupProbe, container.ReadinessProbe, container.LivenessProbe} {
		response, err := http.Get("http://" + metrics + p.HTTPGet.Path)
		if err != nil {
			t.Fatal(err)
		}
		_ = response.Body.Close()
		if response.StatusCode != http.StatusOK || p.HTTPGet.Port != "metrics" {
			t.Errorf("%+v: %s", p, response.Status)
		}
	}
	if files, _ := os.ReadDir(serve.Dir); len(files) > 0 || strings.Contains(g.Logs(), "unknown variable") {
		t.Errorf("it wrote %v to a read-only file system, or has a mistyped variable:\n%s", files, g.Logs())
	}
}

func TestTheAlertRulesFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	if out, err := exec.Command(gt.Tool(t, "promtool"), "test", "rules", "testdata/alerts_test.yaml").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
	rules, err := os.ReadFile(deploy + "alerts.yaml")
	if err != nil {
		t.Fatal(err)
	}
	tests, _ := os.ReadFile("testdata/alerts_test.yaml") // promtool has read it
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllSubmatch(rules, -1) {
		if !strings.Contains(string(tests), `alertname="`+string(alert[1])+`"`) {
			t.Errorf("%s has no test", alert[1])
		}
	}
	// Another test holds that page to what a gateway really serves.
	series := pages(t)["docs/operations/metrics.md"].Prose
	for _, name := range regexp.MustCompile(`signalbox_\w+`).FindAllString(string(rules), -1) {
		if !strings.Contains(series, "`"+strings.TrimSuffix(name, "_bucket")+"`") {
			t.Errorf("the rules use %s, which is no metric", name)
		}
	}
}
