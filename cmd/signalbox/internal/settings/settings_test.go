package settings

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
)

type server struct {
	serverFlags `kong:"-"`
}

type serverFlags struct {
	On      bool     `flag:"on"`
	Globs   []string `flag:"glob"`
	Issuers string   `flag:"issuer" as:"lines"`
	Secret  string   `flag:"jwt-secret"`
}

func (s *server) Settings() []flagtag.Setting { return flagtag.Settings(&s.serverFlags) }

type tool struct {
	Expires string
}

// source is one way to give settings.
type source struct {
	args, env []string
	file      string
}

type result struct {
	server
	tool
	empty map[string]string
}

func (s source) parse(t *testing.T, command string) (r result, err error) {
	t.Helper()
	args := append([]string{command}, s.args...)
	if s.file != "" {
		path := filepath.Join(t.TempDir(), "f.toml")
		if err := os.WriteFile(path, []byte(s.file), 0o600); err != nil {
			t.Fatal(err)
		}
		args = append(args, "--config", path)
	}
	resolver := NewResolver(s.env)
	parsed, err := kong.Must(&struct{}{}, kong.PostBuild(AddFlags), kong.Resolvers(resolver),
		kong.DynamicCommand("serve", "", "", &r.server), kong.DynamicCommand("tool", "", "", &r.tool)).Parse(args)
	if err == nil {
		r.empty = resolver.EmptyVariables(parsed)
	}
	return r, err
}

func TestARepeatedFlagIsNeverSplit(t *testing.T) {
	for _, c := range []struct {
		source
		want []string
	}{
		{source{args: []string{"--issuer", "a,b", "--issuer=c"}}, []string{"a,b", "c"}},
		{source{env: []string{"SIGNALBOX_ISSUER=a,b"}}, []string{"a,b"}},
		{source{file: "issuer = 'a,b'"}, []string{"a,b"}},
		{source{file: "issuer = ['a,b', 'c']"}, []string{"a,b", "c"}},
	} {
		if r, err := c.parse(t, "serve"); err != nil || r.Issuers != strings.Join(c.want, "\n") {
			t.Errorf("serve %v: %q, %v", c.source, r.Issuers, err)
		}
	}
}

func TestAListIsSplitOnlyBetweenGlobs(t *testing.T) {
	for word, want := range map[string][]string{
		"a, b": {"a", "b"}, "a[,;]*,b": {"a[,;]*", "b"}, `a\,*,b`: {`a\,*`, "b"}, `a\\,b`: {`a\\`, "b"},
		`\[a,b]`: {`\[a`, "b]"}, `[\],]*`: {`[\],]*`}, "[a,b": {"[a", "b"}, `a,b\`: {"a", `b\`},
	} {
		if r, err := (source{args: []string{"--glob", word}}).parse(t, "serve"); err != nil || !slices.Equal(r.Globs, want) {
			t.Errorf("%s: %q, %v", word, r.Globs, err)
		}
	}
}

func TestBlanksAreRefused(t *testing.T) {
	for _, s := range []source{
		{args: []string{"--jwt-secret", ""}}, {args: []string{"--glob= "}}, {args: []string{"--glob=a,"}}, {args: []string{"--issuer="}},
		{file: "jwt-secret = ''"}, {file: "glob = ['']"}, {file: "issuer = []"}, {env: []string{"JWT_SECRET= "}},
	} {
		if _, err := s.parse(t, "serve"); err == nil || !strings.Contains(err.Error(), "empty") {
			t.Errorf("%v: %v", s, err)
		}
	}
	if _, err := (source{args: []string{"--expires", ""}}).parse(t, "tool"); err == nil || !strings.Contains(err.Error(), "--expires: must not be empty") {
		t.Errorf("a tagged flag: %v", err)
	}
}

func TestEmptyVariablesAreThoseThatNothingElseSets(t *testing.T) {
	r, err := source{
		args: []string{"--on"}, file: "glob = []",
		env: []string{"JWT_SECRET=", "SIGNALBOX_ON=", "SIGNALBOX_GLOB=", "SIGNALBOX_ISSUER="},
	}.parse(t, "serve")
	if want := map[string]string{"jwt-secret": "JWT_SECRET", "issuer": "SIGNALBOX_ISSUER"}; err != nil || !maps.Equal(r.empty, want) {
		t.Errorf("got %v, %v", r.empty, err)
	}
}
