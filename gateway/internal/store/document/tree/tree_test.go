package tree

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/treetest"
)

func parse(t testing.TB, text string) Value {
	t.Helper()
	v, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func checkEncoding(t *testing.T, v Value, want any) {
	t.Helper()
	text := v.Append(nil)
	if got := treetest.Decode(text); !reflect.DeepEqual(got, want) {
		t.Fatalf("encoded %s, want %v", text, want)
	}
	if v.Size() != len(text) {
		t.Fatalf("Size is %d for %d bytes", v.Size(), len(text))
	}
	for _, r := range []io.Reader{NewReader(v), iotest.OneByteReader(NewReader(v))} {
		if read, _ := io.ReadAll(r); !bytes.Equal(read, text) {
			t.Fatalf("read %s, want %s", read, text)
		}
	}
}

func checkBalance(t *testing.T, n *node) {
	if n == nil {
		return
	}
	if lean := n.left.height() - n.right.height(); lean < -1 || lean > 1 {
		t.Fatalf("node %q leans by %d", n.key, lean)
	}
	checkBalance(t, n.left)
	checkBalance(t, n.right)
}

func TestRandomChangesMatchTheModelAndLeaveOldVersionsAlone(t *testing.T) {
	keys := strings.Split(`a,b,c,d,e,f,g,h,i,j,k,l,m,n,,",\,é,a/b,`+"\n", ",")
	for seed := range uint64(4) {
		random := rand.New(rand.NewPCG(seed, 0))
		root, model := EmptyObject, treetest.NewModel()
		for range 250 {
			old, oldText := root, root.String()
			path := append([]string{keys[random.IntN(len(keys))]}, treetest.RandomPath(random, keys[:3], 2)...)
			if random.IntN(3) == 0 {
				root = root.Delete(path)
				model.Delete(path)
			} else {
				text := treetest.RandomValue(random, keys)
				root = root.Put(path, parse(t, text))
				model.Put(path, text)
			}
			want, _ := model.Get(nil)
			checkEncoding(t, root, want)
			checkBalance(t, root.members)
			if old.String() != oldText {
				t.Fatal("a change altered the version before it")
			}
			probe := treetest.RandomPath(random, keys, 3)
			if want, ok := model.Get(probe); ok {
				checkEncoding(t, root.Get(probe...), want)
			} else if root.Get(probe...).Exists() {
				t.Fatalf("%q exists", probe)
			}
		}
	}
}

func TestValuesKeepTheirSpellingAndTheLastDuplicateCounts(t *testing.T) {
	got := parse(t, ` { "b" : [ 1.0 , "x y\ud800" ] ,"a":1, "\u0061" : 12345678901234567890123 }`).String()
	if want := `{"a":12345678901234567890123,"b":[1.0,"x y\ud800"]}`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if _, err := Parse(`{"\ud800":1}`); !errors.Is(err, ErrKey) {
		t.Errorf("half a surrogate pair in a key: %v", err)
	}
}

func TestAPutAllocatesByItsPathNotByTheDocument(t *testing.T) {
	root, one := parse(t, treetest.Document(4<<20)), parse(t, "1")
	if n := testing.AllocsPerRun(10, func() { root.Put([]string{"records", "00000007", "n"}, one) }); n > 40 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"a":{"b\"":[1, {"c":"]\\"}]},"a":-1e5 , "":{}}`))
	f.Add(fmt.Appendf(nil, `{"k":%q,"\u006b2":{"x":null}}`, strings.Repeat("x", flatSize)))
	f.Fuzz(func(t *testing.T, data []byte) {
		data, err := jsonscan.Valid(data)
		if err != nil {
			return
		}
		v, err := Parse(string(data))
		if err != nil {
			return
		}
		checkEncoding(t, v, treetest.Decode(data))
		var members map[string]json.RawMessage
		if json.Unmarshal(data, &members) == nil {
			for key, text := range members {
				checkEncoding(t, v.Get(key), treetest.Decode(text))
			}
		}
	})
}

func BenchmarkParse(b *testing.B) {
	text := treetest.Document(16 << 20)
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		parse(b, text)
	}
}

func BenchmarkRead(b *testing.B) {
	root := parse(b, treetest.Document(16<<20))
	b.SetBytes(int64(root.Size()))
	for b.Loop() {
		_, _ = io.Copy(io.Discard, NewReader(root))
	}
}
