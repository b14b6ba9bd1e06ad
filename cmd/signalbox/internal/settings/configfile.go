package settings

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
)

// readConfig reads a TOML file with the flags of serve and the rules for topics, and checks
// every value. Its errors quote no line, as that might hold a secret.
func readConfig(path string, serve *kong.Node) (File, error) {
	data, err := textfile.Read(path)
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	if err != nil {
		return File{}, &PlacedError{"--config " + path, err}
	}
	if len(bytes.TrimSpace(data)) == 0 { // as a failed template leaves it, which must not drop every setting
		return File{}, &PlacedError{"--config " + path, errors.New("the file is empty; write a setting or a comment in it, or leave out --config")}
	}
	return ParseConfig(path, data, serve)
}

// File is the content of a settings file.
type File struct {
	flags  map[string]Setting
	topics []*topicTable
}

// fileReader fills a File.
type fileReader struct {
	File
	parser unstable.Parser
	path   string
	serve  *kong.Node
	table  *topicTable // that keys now belong to; nil at the top
}

// ParseConfig returns the settings in a TOML file.
func ParseConfig(path string, data []byte, serve *kong.Node) (File, error) {
	r := fileReader{File: File{flags: map[string]Setting{}}, path: path, serve: serve}
	r.parser.Reset(data)
	for r.parser.NextExpression() {
		if err := r.read(r.parser.Expression()); err != nil {
			return File{}, err
		}
	}
	if bad, ok := errors.AsType[*unstable.ParserError](r.parser.Error()); ok {
		at := r.parser.Range(bad.Highlight)
		return File{}, &PlacedError{r.place(at), syntaxError(bad, data[at.Offset:])}
	}
	for _, t := range r.topics {
		if t.rule.Match == "" {
			return File{}, &PlacedError{t.place, errors.New(`this [[topic]] needs a match, such as match = "chat.*"`)}
		}
	}
	return r.File, r.parser.Error()
}

func (r *fileReader) place(at unstable.Range) string {
	return r.path + ":" + strconv.Itoa(r.parser.Shape(at).Start.Line)
}

func (r *fileReader) read(entry *unstable.Node) error {
	key, at := keyOf(entry)
	place := r.place(at)
	switch {
	case entry.Kind == unstable.ArrayTable && key == topicKey:
		r.beginTopic(place)
		return nil
	case entry.Kind != unstable.KeyValue:
		return &PlacedError{place, fmt.Errorf("the file has no tables such as %q: flags stand at the top, and each rule under [[topic]]", key)}
	case r.table != nil:
		return r.table.set(place, key, entry.Value(), r.serve)
	case key == topicKey:
		return r.readInlineTopics(place, entry.Value())
	}
	return r.readFlag(place, key, entry.Value())
}

func (r *fileReader) beginTopic(place string) {
	r.table = &topicTable{place: place, places: map[string]string{}}
	r.topics = append(r.topics, r.table)
}

// readInlineTopics takes TOML's other spelling of the tables: topic = [{match = "a"}].
func (r *fileReader) readInlineTopics(place string, list *unstable.Node) error {
	notRules := &PlacedError{place, errors.New("topic is a list of rules: write each under [[topic]]")}
	if list.Kind != unstable.Array {
		return notRules
	}
	for tables := list.Children(); tables.Next(); {
		if tables.Node().Kind != unstable.InlineTable {
			return notRules
		}
		r.beginTopic(r.place(tables.Node().Raw))
		for entries := tables.Node().Children(); entries.Next(); {
			if err := r.read(entries.Node()); err != nil {
				return err
			}
		}
	}
	r.table = nil
	return nil
}

func (r *fileReader) readFlag(place, key string, value *unstable.Node) error {
	f, err := flagOfKey(r.serve, key)
	if err != nil {
		return &PlacedError{place, err}
	}
	s := Setting{place: place + ": " + key}
	if earlier, ok := r.flags[f.Name]; ok {
		return &PlacedError{s.place, fmt.Errorf("is already set by %s", earlier.place)}
	}
	s.value, err = valueOf(value, f.Target.Type())
	if err != nil {
		return &PlacedError{s.place, err}
	}
	r.flags[f.Name] = s
	return s.check(f)
}

func syntaxError(bad *unstable.ParserError, rest []byte) error {
	// The parser would show one byte of a curly quote or a no-break space.
	if r, _ := utf8.DecodeRune(rest); len(rest) > 0 && r >= utf8.RuneSelf {
		return fmt.Errorf("not TOML: %#U is not allowed here; use plain spaces and quotes", r)
	}
	return fmt.Errorf(`not TOML: %s (write key = "text", or key = 'text' if it has backslashes)`, bad.Message)
}

func keyOf(entry *unstable.Node) (key string, at unstable.Range) {
	var parts []string
	for part := entry.Key(); part.Next(); {
		parts, at = append(parts, string(part.Node().Data)), part.Node().Raw
	}
	return strings.Join(parts, "."), at
}

func flagOfKey(serve *kong.Node, key string) (*kong.Flag, error) {
	name := strings.ReplaceAll(key, "_", "-")
	if name == configFlag {
		return nil, errors.New("one configuration file cannot name another")
	}
	if name == checkFlag {
		return nil, errors.New("--check is for the command line only")
	}
	if f := flagNamed(serve, name); f != nil {
		return f, nil
	}
	if _, err := new(topicTable).settingOf(key, serve); err == nil {
		return nil, fmt.Errorf("%q is a key of a rule, so it belongs under a [[topic]]", key)
	}
	var names []string
	for _, f := range serve.Flags {
		names = append(names, f.Name)
	}
	if meant, ok := nearest(name, names); ok {
		return nil, fmt.Errorf("unknown key %q; did you mean %q?", key, meant)
	}
	return nil, fmt.Errorf("unknown key %q; the keys are the flags in signalbox serve --help", key)
}

// nearest returns the one of names that is most like name, and whether name may be a slip for it.
func nearest(name string, names []string) (string, bool) {
	distance := func(other string) int { return levenshtein.ComputeDistance(strings.ToLower(name), other) }
	best := slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) })
	return best, distance(best) <= 2
}

// valueOf returns a word or an array. Whether a flag takes an array is for its mapper to say.
func valueOf(value *unstable.Node, field reflect.Type) (any, error) {
	if value.Kind != unstable.Array {
		return wordOf(value, field)
	}
	if field.Kind() == reflect.Slice {
		field = field.Elem()
	}
	words := array{}
	for items := value.Children(); items.Next(); {
		word, err := wordOf(items.Node(), field)
		if err != nil {
			return nil, err
		}
		words = append(words, word)
	}
	return words, nil
}

// wordOf spells a TOML value as it would stand on the command line.
func wordOf(value *unstable.Node, field reflect.Type) (string, error) {
	switch value.Kind {
	case unstable.Array:
		return "", errList
	case unstable.InlineTable:
		return "", errors.New("takes a value, not a table")
	case unstable.Bool:
		if field.Kind() != reflect.Bool {
			return "", errors.New("takes a value, not true or false")
		}
	case unstable.String:
	default:
		if field.Kind() == reflect.String {
			return "", errors.New("is text, so it needs quotes")
		}
	}
	if bytes.ContainsRune(value.Data, utf8.RuneError) {
		return "", errors.New("the value is not UTF-8; save the file as UTF-8")
	}
	return string(value.Data), nil
}
