package watched

import (
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
)

func TestEachProblemWithTheCertificatesFilesIsLoggedOnce(t *testing.T) {
	var logged strings.Builder
	file, old := filepath.Join(t.TempDir(), "pair.pem"), new(tls.Certificate)
	c := &File[tls.Certificate]{
		Log:   slog.New(slog.NewTextHandler(&logged, nil)),
		Read:  func() ([]byte, error) { return textfile.PEM(file) },
		Parse: func(content []byte) (tls.Certificate, error) { return tls.X509KeyPair(content, content) },
	}
	c.Current.Store(old)
	expectWarnings := func(want int) {
		t.Helper()
		for range 3 {
			c.Check()
			if c.Current.Load() != old {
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
