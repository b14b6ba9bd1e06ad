package settings

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/alecthomas/kong"
)

// Report returns a table of the parsed command's settings, each with its value and its source. It shows no secret.
func (s *Resolver) Report(parsed *kong.Context) string {
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	for _, f := range parsed.Selected().Flags {
		if f.Name == checkFlag {
			continue
		}
		source := cmp.Or(s.places[f.Name], "default")
		if slices.ContainsFunc(parsed.Path, func(p *kong.Path) bool { return p.Flag == f && !p.Resolved }) {
			source = "command line"
		}
		value := f.Default
		if source != "default" || !f.Target.IsZero() {
			value = spell(f, f.Target)
		} else if f.Target.Kind() == reflect.Bool {
			value = "false"
		}
		fmt.Fprintf(table, "--%s\t%s\t%s\n", f.Name, cmp.Or(value, "(not set)"), source)
	}
	_ = table.Flush() // a Builder cannot fail
	for _, t := range s.file.topics {
		fmt.Fprintf(&out, "[[topic]] %s  %s\n", t, t.place)
	}
	return out.String()
}

// spell returns a flag's value as one would type it, without what is private.
func spell(f *kong.Flag, value reflect.Value) string {
	switch {
	case value.Kind() == reflect.Slice:
		items := make([]string, value.Len())
		for i := range items {
			items[i] = spell(f, value.Index(i))
			if strings.Contains(items[i], ",") {
				items[i] = strconv.Quote(items[i])
			}
		}
		return strings.Join(items, ",")
	case value.Kind() == reflect.Pointer && !value.IsNil():
		return spell(f, value.Elem())
	case value.Type() == reflect.TypeFor[time.Duration]():
		if d := time.Duration(value.Int()); d > 0 && d < Never {
			return formatDuration(d)
		}
		return "0"
	case f.PlaceHolder == "SIZE":
		return formatSize(int(value.Int()))
	}
	text := fmt.Sprint(value.Interface())
	if mark, private := f.Mapper.(privateMapper); private {
		return mark.hide(text)
	}
	if strings.Contains(text, "\n") {
		return strconv.Quote(text)
	}
	return text
}
