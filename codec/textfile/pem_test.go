package textfile

import (
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func saved(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file.pem")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func block(content string) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: []byte(content)}))
}

func TestEveryBlockIsReadHoweverTheFileWasSaved(t *testing.T) {
	plain := block("leaf") + block("issuer")
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	for name, content := range map[string]string{
		"plain":                 plain,
		"by PowerShell":         wide,
		"with CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"joined, each with BOM": "\ufeff" + block("leaf") + "\ufeff" + block("issuer"),
		"joined, no final LF":   strings.TrimSpace(block("leaf")) + strings.TrimSpace(block("issuer")),
		"joined by a space":     strings.TrimSpace(block("leaf")) + " " + block("issuer"),
		"joined with a subject": strings.TrimSpace(block("leaf")) + "subject=CN = issuer\n" + block("issuer"),
		"after Latin-1":         "subject=Zo\xeb\n" + plain,
	} {
		data, err := PEM(saved(t, content))
		var got []string
		for b, rest := pem.Decode(data); b != nil; b, rest = pem.Decode(rest) {
			got = append(got, string(b.Bytes))
		}
		if err != nil || !slices.Equal(got, []string{"leaf", "issuer"}) {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

func TestAnUnusableFileIsNamedWithTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"":                          "no PEM block",
		block("cut short")[:40]:     "no PEM block",
		"0\x82\x00\x01":             "not text",
		strings.Repeat("\n", 2<<20): "larger than 1MiB",
		block("not a certificate"):  "no PEM certificate",
	} {
		path := saved(t, content)
		if _, err := Roots(path); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("want %q: %v", want, err)
		}
	}
}
