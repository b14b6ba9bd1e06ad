package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// Guide is a reader with a page, an empty directory, and signalbox on the path. The test fails if it ends with a
// shell block of the page neither run nor skipped.
type Guide struct {
	// Dir holds the blocks that name a file, and is where commands run.
	Dir string
	// Env is added to each command's environment.
	Env []string

	t       *testing.T
	page    Page
	path    string
	ports   *strings.Replacer
	visited map[int]bool // by line
}

// Follow opens a page. A free port stands in for 8080, for 8081, and for each of ports.
func Follow(t *testing.T, path string, ports ...string) *Guide {
	t.Helper()
	g := &Guide{Dir: t.TempDir(), t: t, page: Read(t, path), visited: map[int]bool{}}
	ports = append(ports, "8080", "8081")
	var pairs []string
	for i, addr := range natstest.FreeAddrs(t, len(ports)) {
		pairs = append(pairs, ports[i], strings.TrimPrefix(addr, "127.0.0.1:"))
	}
	g.ports = strings.NewReplacer(pairs...)
	g.Env = []string{g.Local("SIGNALBOX_LISTEN=127.0.0.1:8080"), g.Local("SIGNALBOX_ADMIN=127.0.0.1:8081")}
	g.path = os.Getenv("PATH") + ":/usr/sbin"
	g.AddToPath(filepath.Dir(gt.Binary(t)))
	for _, b := range g.page.Blocks {
		if name := b.File(); name != "" {
			if err := os.WriteFile(filepath.Join(g.Dir, name), []byte(g.Local(b.Text)), 0o600); err != nil {
				t.Fatal(err)
			}
		}
	}
	t.Cleanup(func() {
		for _, b := range g.page.Blocks {
			if b.Language == "sh" && !g.visited[b.Line] && !t.Failed() && !t.Skipped() {
				t.Errorf("%s:%d was not run", path, b.Line)
			}
		}
	})
	return g
}

// AddToPath lets the commands find the programs in dir.
func (g *Guide) AddToPath(dir string) { g.path = dir + ":" + g.path }

// Local replaces the page's ports in text with those of this test.
func (g *Guide) Local(text string) string { return g.ports.Replace(text) }

// Skip marks the first unvisited shell block that contains text as dealt with, and returns it.
func (g *Guide) Skip(text string) Block {
	g.t.Helper()
	for _, b := range g.page.Blocks {
		if b.Language == "sh" && !g.visited[b.Line] && strings.Contains(b.Text, text) {
			g.visited[b.Line] = true
			return b
		}
	}
	g.t.Fatalf("the page has no further shell block with %q", text)
	return Block{}
}

// Rewind makes every shell block unvisited again, for a page that has its reader repeat them.
func (g *Guide) Rewind() { clear(g.visited) }

// Start runs the first unvisited shell block that contains text, in a terminal of its own.
func (g *Guide) Start(text string) *Terminal {
	g.t.Helper()
	term := &Terminal{guide: g, output: filepath.Join(g.t.TempDir(), "output")}
	output, err := os.Create(term.output)
	if err != nil {
		g.t.Fatal(err)
	}
	defer output.Close()
	cmd := exec.Command("bash", "-e", "-c", g.Local(g.Skip(text).Text))
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = g.Dir, slices.Concat(os.Environ(), []string{"PATH=" + g.path}, g.Env), output, output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	term.child = gt.Launch(g.t, cmd)
	g.t.Cleanup(func() {
		term.Signal(syscall.SIGKILL)
		if g.t.Failed() {
			g.t.Logf("the block with %q printed:\n%s", text, term.Output())
		}
	})
	return term
}

// Run is Start for a block that ends by itself, and must succeed.
func (g *Guide) Run(text string) *Terminal {
	g.t.Helper()
	term := g.Start(text)
	term.Wait()
	return term
}

// Terminal is a shell block that has been started.
type Terminal struct {
	guide  *Guide
	child  *gt.Child
	output string // a file
}

// Output returns what the block has printed so far.
func (term *Terminal) Output() string {
	text, _ := os.ReadFile(term.output) // Start has made it
	return string(text)
}

// Signal signals every process of the block.
func (term *Terminal) Signal(sig syscall.Signal) { _ = syscall.Kill(-term.child.Cmd.Process.Pid, sig) }

// Wait waits until the block has succeeded.
func (term *Terminal) Wait() {
	t := term.guide.t
	t.Helper()
	gt.Eventually(t, "the command has ended", term.child.Exited)
	if cmd := term.child.Cmd; !cmd.ProcessState.Success() {
		t.Fatalf("%s: %s", cmd, cmd.ProcessState)
	}
}

// Await waits until the block has printed text.
func (term *Terminal) Await(text string) {
	term.guide.t.Helper()
	gt.Eventually(term.guide.t, "the command prints "+text, func() bool { return strings.Contains(term.Output(), term.guide.Local(text)) })
}

// Expect is Await for output that the page shows too.
func (term *Terminal) Expect(text string) {
	g := term.guide
	g.t.Helper()
	shown := strings.Contains(g.page.Prose, text)
	for _, b := range g.page.Blocks {
		shown = shown || strings.Contains(b.Text, text)
	}
	if !shown {
		g.t.Errorf("the page does not show %q", text)
	}
	term.Await(text)
}
