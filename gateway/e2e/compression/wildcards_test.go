package compression

import (
	"os"
	"path/filepath"
	"testing"
)

// The grant "news.?" matches the text of the pattern "news.*", which must not make that pattern's topics public.
func TestAPatternsTopicsAreBatchedOnlyIfAllMayReadThem(t *testing.T) {
	settings := filepath.Join(t.TempDir(), "settings.toml")
	check(t, os.WriteFile(settings, []byte("[[topic]]\nmatch = 'news.*'\nwildcards = true\n"), 0o600))
	n := start(t, "--config", settings, "--jwt-secret", key, "--grant-subscribe", "news.?", longDelay)
	ann := token(t, `{"sub":"ann","signalbox":{"subscribe":["*"]}}`)
	victimBytes := func(topic string) func(string) int {
		return func(guess string) int {
			victim := centrifuge(t, n.Raw().TCPConn, ann, "news.*")
			defer victim.Close()
			n.publish(note("news.a", "first"))
			victim.read()
			victim.bytesRead()
			n.publish(note(topic, secret), note(topic, guess))
			last := n.hurry("news.a", victim)
			for arrived := false; !arrived; {
				arrived = last.isIn(victim.read())
			}
			return victim.bytesRead()
		}
	}
	guessing(t, false, victimBytes("news.private"))
	guessing(t, true, victimBytes("news.b"))
}
