package docs

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

func TestTheUpgradeGuide(t *testing.T) {
	t.Parallel()
	g := manual.Follow(t, "docs/guides/upgrade.md")
	url := g.Local("http://127.0.0.1:8080/icepeak/kept")
	before := g.Start("signalbox serve")
	before.Await(ready)
	gt.Do(t, "PUT", url, "1")
	before.Signal(syscall.SIGTERM)
	before.Wait()

	g.Rewind()
	g.Run("signalbox backup")
	g.Start("signalbox serve").Await(ready)
	if r := gt.Do(t, "GET", url, ""); r.Body != "1" {
		t.Fatalf("got %+v", r)
	}
}

func TestEachCellOfTheFailureTableNamesATestThatExists(t *testing.T) {
	var sources strings.Builder
	for _, pattern := range []string{"gateway/e2e/*/*_test.go", "gateway/internal/*/*/*_test.go"} {
		paths, _ := filepath.Glob(filepath.Join(manual.Root(), pattern)) // fails only on a bad pattern
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			sources.Write(text)
		}
	}
	page, err := os.ReadFile(filepath.Join(manual.Root(), "docs/deploy/README.md"))
	_, table, found := strings.Cut(string(page), "| Failure |")
	if err != nil || !found {
		t.Fatalf("no failure table: %v", err)
	}
	table, _, _ = strings.Cut(table, "\n\n")
	testName := regexp.MustCompile(`Test\w+`)
	for _, row := range strings.Split(table, "\n")[2:] {
		for _, cell := range strings.Split(strings.Trim(row, "|"), "|")[1:] {
			names := testName.FindAllString(cell, -1)
			if names == nil {
				t.Errorf("no test is named in %q", cell)
			}
			for _, name := range names {
				if !strings.Contains(sources.String(), "func "+name+"(") {
					t.Errorf("there is no %s", name)
				}
			}
		}
	}
}
