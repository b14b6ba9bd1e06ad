package natstest

import "os"

// Checkpoint restarts server i, and returns a function that restarts it again without what it has stored since.
func (n *NATS) Checkpoint(i int) (rollBack func()) {
	saved, dir := n.t.TempDir(), n.servers[i].dir
	restartWith := func(to, from string) {
		n.t.Helper()
		n.Kill(i)
		err := os.RemoveAll(to)
		if err == nil {
			err = os.CopyFS(to, os.DirFS(from))
		}
		if err != nil {
			n.t.Fatal(err)
		}
		n.Restart(i)
	}
	restartWith(saved, dir)
	return func() { restartWith(dir, saved) }
}
