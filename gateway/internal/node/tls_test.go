package node

import (
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestEachProblemWithTheCertificatesFilesIsLoggedOnce(t *testing.T) {
	var logged strings.Builder
	file, old := filepath.Join(t.TempDir(), "pair.pem"), new(tls.Certificate)
	c := &certificate{certFile: file, keyFile: file, pair: old, log: slog.New(slog.NewTextHandler(&logged, nil))}
	expectWarnings := func(want int) {
		t.Helper()
		for range 3 {
			c.checked = (time.Time{})
			if c.current() != old {
				t.Fatal("the old certificate is gone")
			}
		}
		if got := strings.Count(logged.String(), "level=WARN"); got != want {
			t.Fatalf("%d warnings, want %d:\n%s", got, want, &logged)
		}
	}
	expectWarnings(1) // the file is missing
	for i, content := range []string{"no PEM", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"} {
		if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		expectWarnings(2 + i)
	}
}
