package docs

import (
	"encoding/json"
	"errors"
	"fmt"
	"go/parser"
	"go/token"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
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

var (
	link       = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInSlugs = regexp.MustCompile(`[^\w -]`)
	inlineCode = regexp.MustCompile("`[^`]*`")
)

func anchors(page manual.Page) (slugs []string) {
	for _, match := range heading.FindAllStringSubmatch(page.Prose, -1) {
		slugs = append(slugs, strings.ReplaceAll(notInSlugs.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return slugs
}

// Links to other sites are not fetched: tests send nothing beyond loopback.
func TestEveryLinkHasATargetAndEveryPageALink(t *testing.T) {
	all, linked := pages(t), map[string]bool{"README.md": true}
	for path, page := range all {
		for _, match := range link.FindAllStringSubmatch(inlineCode.ReplaceAllString(page.Prose, ""), -1) {
			if strings.HasPrefix(match[1], "https://") || strings.HasPrefix(match[1], "http://127.0.0.1") {
				continue
			}
			target := path
			file, anchor, _ := strings.Cut(match[1], "#")
			if file != "" {
				target = filepath.Join(filepath.Dir(path), file)
				linked[target], linked[target+"/README.md"] = true, true
			}
			if _, err := os.Stat(filepath.Join(manual.Root(), target)); err != nil {
				t.Errorf("%s links to %s, which does not exist", path, match[1])
			} else if anchor != "" && !slices.Contains(anchors(all[target]), anchor) {
				t.Errorf("%s links to %s, which is no heading", path, match[1])
			}
		}
	}
	for path := range all {
		if !linked[path] {
			t.Errorf("no page links to %s", path)
		}
	}
}

// feed runs a command with text as its input.
func feed(text, name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Stdin = strings.NewReader(text)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

func checkJSON(text string) error {
	for values := json.NewDecoder(strings.NewReader(text)); ; {
		if err := values.Decode(new(json.RawMessage)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// checkGo takes a file, declarations or statements.
func checkGo(text string) (err error) {
	for _, source := range []string{text, "package p\n" + text, "package p\nfunc _() {\n" + text + "}"} {
		if _, err = parser.ParseFile(token.NewFileSet(), "", source, 0); err == nil {
			break
		}
	}
	return err
}

func TestEverySampleParses(t *testing.T) {
	t.Parallel()
	node, binary := nodeWith(t, "yaml"), gt.Binary(t)
	checks := map[string]func(string) error{
		"json": checkJSON, "go": checkGo,
		"sh":   func(text string) error { return feed(text, "bash", "-n") },
		"js":   func(text string) error { return feed(text, node, "--input-type=module", "--check") },
		"yaml": func(text string) error { return feed(text, node, "manifest.js", "--parse") },
		// Reading the file checks every key and value. A start would also need the files that it names.
		"toml": func(text string) error {
			return feed(text, binary, "token", "--config", "/dev/stdin", "--unsigned", "--admin")
		},
	}
	shownOnly := []string{"text", "http", "html", "conf", "nginx", "caddyfile"}
	for path, page := range pages(t) {
		for _, b := range page.Blocks {
			if check := checks[b.Language]; check != nil {
				if err := check(b.Text); err != nil {
					t.Errorf("%s:%d: %v", path, b.Line, err)
				}
			} else if !slices.Contains(shownOnly, b.Language) {
				t.Errorf("%s:%d: a block in the language %q", path, b.Line, b.Language)
			}
		}
	}
}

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
				if checked++; !regexp.MustCompile(` ` + flag[1] + `[=\s]`).MatchString(helps[line[1]]) {
					t.Errorf("%s: signalbox %s has no %s", path, line[1], flag[1])
				}
			}
		}
	}
	if checked < 20 {
		t.Errorf("found only %d flags", checked)
	}
}
