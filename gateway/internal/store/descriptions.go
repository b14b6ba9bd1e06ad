package store

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/minio/highwayhash"
	"github.com/nats-io/nats-server/v2/server"
)

// JetStream writes a stream's description, and then its checksum in a second file. If those do not match, it passes over
// the whole stream at every later start. A file with this suffix tells a kill between the two from damage.
const describingSuffix = ".describing"

// Describe runs a request that creates or changes a stream, so that the stream survives a kill in the middle of it.
func (s *Store) Describe(stream string, request func() error) error {
	if s.Shared() {
		return request()
	}
	note := filepath.Join(s.DataDir, stream+describingSuffix)
	if err := os.WriteFile(note, nil, 0o600); err != nil {
		return err
	}
	if err := request(); err != nil {
		return err // JetStream may still be writing, so the note stays
	}
	return os.Remove(note)
}

// finishDescriptions completes what a kill has interrupted.
func (d dataDir) finishDescriptions() error {
	notes, _ := fs.Glob(os.DirFS(d.Name()), "*"+describingSuffix) // the pattern is valid
	for _, note := range notes {
		if err := d.finishDescription(strings.TrimSuffix(note, describingSuffix)); err != nil {
			return err
		}
		if err := os.Remove(filepath.Join(d.Name(), note)); err != nil {
			return err
		}
	}
	return nil
}

func (d dataDir) finishDescription(stream string) error {
	folder := filepath.Join(d.Name(), server.JetStreamStoreDir, server.DEFAULT_GLOBAL_ACCOUNT, "streams", stream)
	description, err := os.ReadFile(filepath.Join(folder, server.JetStreamMetaFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	key := sha256.Sum256([]byte(stream))
	hash, _ := highwayhash.New64(key[:]) // the key has the right size
	hash.Write(description)
	return d.write(filepath.Join(folder, server.JetStreamMetaFileSum), hex.AppendEncode(nil, hash.Sum(nil)))
}
