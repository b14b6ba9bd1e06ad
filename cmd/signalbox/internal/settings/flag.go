package settings

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
)

// A kind is a way to write a flag's value.
type kind struct {
	arg    string // what --help calls the value
	decode kong.MapperFunc
}

// kinds is by a setting's "as" tag, or without one by its field's type.
var kinds = map[string]kind{
	"bool":           {"", toggle},
	"int":            {"N", scalar(parseCount)},
	"string":         {"TEXT", scalar(verbatim)},
	"time.Duration":  {"TIME", scalar(DurationIn(time.Second))},
	"[]string":       {"LIST", list(verbatim)},
	"[]netip.Prefix": {"LIST", list(parseNetwork)},

	"size":     {"SIZE", scalar(parseSize)},
	"capacity": {"SIZE", scalar(parseCapacity)}, // a size past which data is dropped or refused

	flagtag.TimeOrOff:  {"TIME", scalar(durationOr(-1, time.Second))},
	"microseconds":     {"TIME", scalar(durationOr(Never, time.Microsecond))},
	"retention":        {"TIME", scalar(needingUnit(DurationIn(time.Second)))}, // a time after which data is deleted
	"retention-or-off": {"TIME", scalar(needingUnit(durationOr(0, time.Second)))},

	"port":         {"PORT", scalar(parsePort)},
	"admin":        {"ADDR", scalar(parseAdmin)},
	"warp-address": {"ADDR", scalar(parseWarpAddress)},
	"listeners":    {"LIST", list(parseListen)},
	"protocols":    {"LIST", list(parseProtocol)},

	"lines":      {"TEXT", lines},
	"log-format": {"FORMAT", scalar(oneOf("text", "json"))},
	"log-level":  {"LEVEL", scalar(oneOf("debug", "info", "warn", "error"))},
	"unread":     {"TEXT", unread},
	"sqlite":     {"", refuseSQLite},
}

// AddFlags gives each command the flags that its Settings method returns, and --config if it has any flag that the
// file can set. Unlike kong's own tags, those can fill a gateway.Config and take their defaults from it.
func AddFlags(k *kong.Kong) error {
	for _, node := range k.Model.Children {
		for _, tagged := range node.Flags {
			if !tagged.IsBool() {
				tagged.Mapper = refusingBlanks(tagged.Mapper)
			}
		}
		if c, ok := reflect.TypeAssert[interface{ Settings() []flagtag.Setting }](node.Target.Addr()); ok {
			for _, s := range c.Settings() {
				node.Flags = append(node.Flags, newFlag(s))
			}
		}
		if slices.ContainsFunc(node.Flags, func(f *kong.Flag) bool { return sharedWithServe(k.Model, node, f) }) {
			var file struct {
				Path string `flag:"config" arg:"FILE" help:"Read settings from this TOML file."`
			}
			node.Flags = slices.Insert(node.Flags, 0, newFlag(flagtag.Settings(&file)[0]))
		}
	}
	return nil
}

func newFlag(s flagtag.Setting) *kong.Flag {
	kind := kinds[cmp.Or(s.Tag.Get("as"), s.Value.Type().String())]
	f := &kong.Flag{PlaceHolder: cmp.Or(s.Tag.Get("arg"), kind.arg)}
	f.Value = &kong.Value{
		Flag: f, Name: s.Flag, Help: s.Tag.Get("help"), Tag: &kong.Tag{Sep: -1}, Target: s.Value, Mapper: kind.decode,
		Default: cmp.Or(s.Tag.Get("default"), s.Tag.Get("shown")), HasDefault: s.Tag.Get("default") != "",
	}
	if s.Group != "" {
		f.Group = &kong.Group{Key: s.Group, Title: s.Group}
	}
	if hide := hiders[s.Tag.Get("hide")]; hide != nil {
		f.Mapper = privateMapper{f.Mapper, hide}
	}
	return f
}
