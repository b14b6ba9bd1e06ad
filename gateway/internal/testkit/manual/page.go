// Package manual reads the manual's pages for tests, and follows its guides as a reader would.
package manual

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/repo"
)

// Root returns the top of the repository.
func Root() string { return repo.Path(".") }

// Block is a fenced code block.
type Block struct {
	Language string
	Text     string
	Line     int
}

var fileComment = regexp.MustCompile(`^(?://|#|<!--) ([\w./-]+\.\w+)(?: -->)?\n`)

// File returns the name in a first line such as "// listen.mjs", or "" if the block is not a file.
func (b Block) File() string {
	if match := fileComment.FindStringSubmatch(b.Text); match != nil {
		return match[1]
	}
	return ""
}

// Page is a Markdown file.
type Page struct {
	Prose  string // all that is outside the blocks
	Blocks []Block
}

// Read reads the page at a path from the top of the repository.
func Read(t testing.TB, path string) Page {
	t.Helper()
	text, err := os.ReadFile(repo.Path(path))
	if err != nil {
		t.Fatal(err)
	}
	var (
		page   Page
		prose  strings.Builder
		open   *Block
		indent string // of the opening fence, in a list
	)
	for i, line := range strings.SplitAfter(string(text), "\n") {
		before, language, fence := strings.Cut(line, "```")
		fence = fence && strings.TrimSpace(before) == ""
		switch {
		case fence && open == nil:
			open, indent = &Block{Language: strings.TrimSpace(language), Line: i + 1}, before
		case fence:
			page.Blocks, open = append(page.Blocks, *open), nil
		case open != nil:
			open.Text += strings.TrimPrefix(line, indent)
		default:
			prose.WriteString(line)
		}
	}
	if open != nil {
		t.Fatalf("%s:%d: the block is never closed", path, open.Line)
	}
	page.Prose = prose.String()
	return page
}
