package docs

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

func TestMain(m *testing.M) { gt.Main(m) }

// pages returns the README and the manual, by their paths from the top of the repository.
func pages(t *testing.T) map[string]manual.Page {
	all := map[string]manual.Page{"README.md": manual.Read(t, "README.md")}
	err := fs.WalkDir(os.DirFS(manual.Root()), "docs", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "node_modules" {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".md") {
			all[path] = manual.Read(t, path)
		}
		return err
	})
	if err != nil || len(all) < 20 {
		t.Fatalf("%d pages: %v", len(all), err)
	}
	return all
}

var inlineCode = regexp.MustCompile("`[^`]*`")

var (
	commandLine = regexp.MustCompile(`(?:^|[\s(/` + "`" + `])signalbox (serve|token|bench|backup|restore|health)\b([^\n|)` + "`" + `]*)`)
	flagName    = regexp.MustCompile(` (--[a-z][a-z-]*)`)
	makeTarget  = regexp.MustCompile("(?m)(?:^|`)make ([a-z-]+)")
)

func TestEveryCommandInTheManualExists(t *testing.T) {
	t.Parallel()
	makefile, err := os.ReadFile(filepath.Join(manual.Root(), "Makefile"))
	if err != nil {
		t.Fatal(err)
	}
	helps, checked := map[string]string{}, 0
	for path, page := range pages(t) {
		code := strings.Join(inlineCode.FindAllString(page.Prose, -1), "\n")
		for _, b := range page.Blocks {
			if b.Language == "sh" {
				code += "\n" + strings.ReplaceAll(b.Text, "\\\n", " ")
			}
		}
		for _, match := range makeTarget.FindAllStringSubmatch(code, -1) {
			if !strings.Contains(string(makefile), "\n"+match[1]+":") {
				t.Errorf("%s: there is no make %s", path, match[1])
			}
		}
		for _, line := range commandLine.FindAllStringSubmatch(code, -1) {
			if helps[line[1]] == "" {
				help, _ := exec.Command(gt.Binary(t), line[1], "--help").Output() // without it, every flag is missing
				helps[line[1]] = string(help)
			}
			for _, flag := range flagName.FindAllStringSubmatch(line[2], -1) {
				checked++
				if !regexp.MustCompile(` ` + flag[1] + `[=\s]`).MatchString(helps[line[1]]) {
					t.Errorf("%s: signalbox %s has no %s", path, line[1], flag[1])
				}
			}
		}
	}
	if checked < 20 {
		t.Errorf("found only %d flags", checked)
	}
}
