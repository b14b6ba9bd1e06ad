package jsonscan

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/bytedance/sonic"
)

var samples = []string{
	``, `{`, `null`, `[]`, `{}`, ` {"a" : [1, 2.5e-3, true] , "a":"\u0041"} `, "\ufeff{\"a\":1}\r\n",
	`{"\u0074ype":6}`, `"\q"`, "\"a\nb\"", "\"\xff\"", "\"0123456789\xc3\"", `01`, `-`, `1.`, `1e+`, `[1,]`, `{"a":1,}`,
	`{"a"}`, `{a:1}`, `tru`, `1 2`, `"\ud83d\ude00"`, `"\ud800"`, `"\ud800\u0041"`, `"\u12"`, `"世界 and more than 8"`,
	`9007199254740991`, `9007199254740992`, `2.0`, `2e1`, `[}`, "\"\x00\"", "1\x00", `-.5`, `-e`,
}

func FuzzAgreesWithEncodingJSON(f *testing.F) {
	for _, s := range samples {
		f.Add([]byte(s))
	}
	for _, s := range samples {
		f.Add([]byte(`{"padding":[` + strings.Repeat(`"é\"",`, 8) + s + `,{"a":-0.5e+1,"b":[true,false,null]}]}`))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		onEachPath(func(string) { checkAgainstEncodingJSON(t, data) })
		checkPathsAgree(t, data, MaxDepth)
	})
}

func checkAgainstEncodingJSON(t *testing.T, data []byte) {
	plain := bytes.TrimPrefix(data, []byte("\ufeff"))
	value, err := Valid(data)
	if errors.Is(err, ErrTooDeep) {
		return
	}
	if want := json.Valid(plain) && utf8.Valid(plain); want != (err == nil) {
		t.Fatalf("Valid(%q) = %v, want valid = %v", data, err, want)
	}
	if err != nil {
		return
	}
	switch value[0] {
	case '{':
		checkObject(t, value)
	case '[':
		var want []json.RawMessage
		_ = json.Unmarshal(value, &want)
		if got, _ := Array(nil, value); len(got) != len(want) || len(got) > 0 && !bytes.Equal(got[0], want[0]) {
			t.Fatalf("Array(%q) = %q", value, got)
		}
	case '"':
		var want string
		_ = json.Unmarshal(value, &want)
		if got, _ := Text(value); string(got) != want {
			t.Fatalf("Text(%q) = %q, want %q", value, got, want)
		}
	}
}

func checkObject(t *testing.T, value []byte) {
	var want, spliced map[string]json.RawMessage
	_ = json.Unmarshal(value, &want)
	members, _ := Object(nil, value)
	if err := json.Unmarshal(append(members.AppendExcept([]byte(`{"a":0`), "a"), '}'), &spliced); err != nil {
		t.Fatalf("splicing %q: %v", value, err)
	}
	if string(spliced["a"]) != "0" {
		t.Fatalf("splicing %q kept the dropped key", value)
	}
	outer, inner, _ := Depth(MaxDepth).Nested(nil, nil, value)
	if !reflect.DeepEqual(outer, members) {
		t.Fatalf("Nested(%q) = %q", value, outer)
	}
	for _, m := range outer {
		got, ok := inner.Within(m.Value)
		if want, err := Object(nil, m.Value); ok != (err == nil) || !reflect.DeepEqual(append(Members(nil), got...), want) {
			t.Fatalf("%q: within %q are %q, %v", value, m.Key, got, ok)
		}
	}
	for key, v := range want {
		if !bytes.Equal(members.Get(key), v) || key != "a" && !bytes.Equal(spliced[key], v) {
			t.Fatalf("%q: member %q = %q, spliced %q, want %q", value, key, members.Get(key), spliced[key], v)
		}
	}
}

func FuzzAppendStringRoundTrips(f *testing.F) {
	for _, s := range samples {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, text string) {
		quoted := AppendString(nil, text)
		if _, err := Valid(quoted); err != nil {
			t.Fatal(err)
		}
		if got, _ := Text(quoted); string(got) != string([]rune(text)) {
			t.Fatalf("%q came back as %q", text, got)
		}
	})
}

func TestErrorsNameTheCause(t *testing.T) {
	for input, want := range map[string]string{
		`{"a":`:                     "at byte 5: unexpected end",
		"{\"a\":\"\xff\"}":          "not valid UTF-8",
		"\xff\xfe{\x00}\x00":        "UTF-16",
		"{\x00}\x00":                "UTF-16",
		strings.Repeat("[", 60_000): "limit of 128",
	} {
		if _, err := Object(nil, []byte(input)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Object(%.20q) = %v, want %q", input, err, want)
		}
	}
	if _, err := Object(nil, []byte(`[]`)); !errors.Is(err, ErrNotObject) {
		t.Errorf("an array gave %v", err)
	}
	if _, err := Valid([]byte(strings.Repeat("[", MaxDepth) + strings.Repeat("]", MaxDepth))); err != nil {
		t.Errorf("the deepest allowed nesting gave %v", err)
	}
}

func TestUintReadsWhatJavaScriptHoldsExactly(t *testing.T) {
	for input, want := range map[string]int64{
		`0`: 0, `42`: 42, `2.0`: 2, `2e1`: 20, `9007199254740991`: 1<<53 - 1,
		`9007199254740992`: -1, `18446744073709551617`: -1, `2.5`: -1, `-1`: -1, `"1"`: -1, `1e999`: -1, ``: -1,
	} {
		if n, ok := Uint([]byte(input)); ok != (want >= 0) || ok && n != uint64(want) {
			t.Errorf("Uint(%s) = %d, %v", input, n, ok)
		}
	}
}

const record = `{"id":48213,"name":"Zoë Müller","bid":101.25,"open":true,"tags":["a","b"]}`

func publication(data string) []byte {
	return []byte(`{"type":"publish","topic":"room-1234","data":` + data + `}`)
}

func fill16KB(unit string) string { return strings.Repeat(unit, 16<<10/len(unit)) }

var (
	publish = publication(`"` + strings.Repeat("x", 128) + `"`)
	packets = []struct {
		name string
		text []byte
	}{
		{"tiny", publication(`[1,2]`)},
		{"short-text", publication(`"` + strings.Repeat("x", 44) + `"`)},
		{"small-text", publish},
		{"small-record", publication(record)},
		{"records", publication(`[` + fill16KB(record+",") + record + `]`)},
		{"ascii", publication(`"` + fill16KB("The quick brown fox jumps over the lazy dog. ") + `"`)},
		{"chinese", publication(`"` + fill16KB("实时网关把每条消息转发给房间里的所有成员。") + `"`)},
		{"escaped", publication(string(AppendString(nil, fill16KB(record)[:175*len(record)])))},
	}
)

func BenchmarkObject(b *testing.B) {
	for _, p := range packets {
		onEachPath(func(path string) {
			b.Run(p.name+"/"+path, func(b *testing.B) {
				b.SetBytes(int64(len(p.text)))
				var members Members
				for b.Loop() {
					members, _ = Object(members[:0], p.text)
				}
				if len(members) != 3 {
					b.Fatal("refused")
				}
			})
		})
	}
}

func TestObjectDoesNotAllocate(t *testing.T) {
	members := make(Members, 0, 8)
	onEachPath(func(path string) {
		for _, p := range packets {
			if n := testing.AllocsPerRun(10, func() { members, _ = Object(members[:0], p.text) }); n != 0 || len(members) != 3 {
				t.Errorf("%s, %s: %v allocations, %d members", p.name, path, n, len(members))
			}
		}
	})
}

// BenchmarkStrict is why this package exists beside sonic.
func BenchmarkStrict(b *testing.B) {
	b.Run("jsonscan", func(b *testing.B) {
		var members Members
		for b.Loop() {
			members, _ = Object(members[:0], publish)
		}
	})
	b.Run("sonic", func(b *testing.B) {
		strict := sonic.Config{ValidateString: true, CaseSensitive: true}.Froze()
		for b.Loop() {
			var members map[string]sonic.NoCopyRawMessage
			if !utf8.Valid(publish) || strict.Unmarshal(publish, &members) != nil {
				b.Fatal("refused")
			}
		}
	})
}
