package docs

import (
	"encoding/json"
	"errors"
	"fmt"
	"go/parser"
	"go/token"
	"io"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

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
		_, err = parser.ParseFile(token.NewFileSet(), "", source, 0)
		if err == nil {
			break
		}
	}
	return err
}

var script = regexp.MustCompile(`(?s)<script[^>]*>(.*?)</script>`)

// checkHTML wants a page to be a file, which the tests in interop open in a browser as they follow its guide.
func checkHTML(text string, checkScript func(string) error) (err error) {
	if (manual.Block{Text: text}).File() == "" {
		return errors.New("the page does not start with its file's name")
	}
	for _, match := range script.FindAllStringSubmatch(text, -1) {
		err = errors.Join(err, checkScript(match[1]))
	}
	return err
}

func TestEverySampleParses(t *testing.T) {
	t.Parallel()
	node, binary := nodeWith(t, "yaml"), gt.Binary(t)
	checkJS := func(text string) error { return feed(text, node, "--input-type=module", "--check") }
	checks := map[string]func(string) error{
		"json": checkJSON, "go": checkGo, "js": checkJS,
		"html": func(text string) error { return checkHTML(text, checkJS) },
		"sh":   func(text string) error { return feed(text, "bash", "-n") },
		"yaml": func(text string) error { return feed(text, node, "manifest.js", "--parse") },
		// Reading the file checks every key and value. A start would also need the files that it names.
		"toml": func(text string) error {
			return feed(text, binary, "token", "--config", "/dev/stdin", "--unsigned", "--admin", "--expires", "1h")
		},
	}
	for path, page := range pages(t) {
		for _, b := range page.Blocks {
			if check := checks[b.Language]; check != nil {
				if err := check(b.Text); err != nil {
					t.Errorf("%s:%d: %v", path, b.Line, err)
				}
			} else if b.Language != plainText {
				t.Errorf("%s:%d: nothing checks a block in the language %q", path, b.Line, b.Language)
			}
		}
	}
}
