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

// readConfig reads a TOML file whose keys are the flags of serve, and checks
// every value. Its errors quote no line, as that might hold a secret.
func readConfig(path string, serve *kong.Node) (map[string]Setting, error) {
	data, err := textfile.Read(path)
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	if err != nil {
		return nil, &PlacedError{"--config " + path, err}
	}
	if len(bytes.TrimSpace(data)) == 0 { // as a failed template leaves it, which must not drop every setting
		return nil, &PlacedError{"--config " + path, errors.New("the file is empty; write a setting or a comment in it, or leave out --config")}
	}
	return ParseConfig(path, data, serve)
}

// ParseConfig returns the settings in a TOML file, by flag.
func ParseConfig(path string, data []byte, serve *kong.Node) (map[string]Setting, error) {
	var parser unstable.Parser
	parser.Reset(data)
	place := func(r unstable.Range) string { return path + ":" + strconv.Itoa(parser.Shape(r).Start.Line) }

	file := map[string]Setting{}
	for parser.NextExpression() {
		entry := parser.Expression()
		key, at := keyOf(entry)
		if entry.Kind != unstable.KeyValue {
			return nil, &PlacedError{place(at), fmt.Errorf("the file has no tables such as %q: every key stands at the top", key)}
		}
		f, err := flagOfKey(serve, key)
		if err != nil {
			return nil, &PlacedError{place(at), err}
		}
		s := Setting{place: place(at) + ": " + key}
		if earlier, ok := file[f.Name]; ok {
			return nil, &PlacedError{s.place, fmt.Errorf("is already set by %s", earlier.place)}
		}
		s.value, err = valueOf(entry.Value(), f.Target.Type())
		if err != nil {
			return nil, &PlacedError{s.place, err}
		}
		if err := s.check(f); err != nil {
			return nil, err
		}
		file[f.Name] = s
	}
	if bad, ok := errors.AsType[*unstable.ParserError](parser.Error()); ok {
		return nil, &PlacedError{place(parser.Range(bad.Highlight)), syntaxError(bad, data[parser.Range(bad.Highlight).Offset:])}
	}
	return file, parser.Error()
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
	distance := func(f *kong.Flag) int { return levenshtein.ComputeDistance(strings.ToLower(name), f.Name) }
	nearest := slices.MinFunc(serve.Flags, func(a, b *kong.Flag) int { return distance(a) - distance(b) })
	if distance(nearest) <= 2 {
		return nil, fmt.Errorf("unknown key %q; did you mean %q?", key, nearest.Name)
	}
	return nil, fmt.Errorf("unknown key %q; the keys are the flags in signalbox serve --help", key)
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
