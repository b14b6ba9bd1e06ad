package store

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/minio/highwayhash"
	"github.com/nats-io/nats-server/v2/server"
)

// finishDescriptions completes what a kill has interrupted. JetStream writes a stream's description, and then its
// checksum in a second file. If those do not match, it passes over the whole stream at every later start.
func (d dataDir) finishDescriptions() error {
	streams := filepath.Join(d.Name(), server.JetStreamStoreDir, server.DEFAULT_GLOBAL_ACCOUNT, "streams")
	folders, _ := os.ReadDir(streams) // a new directory has none
	for _, folder := range folders {
		if err := finishDescription(filepath.Join(streams, folder.Name())); err != nil {
			return err
		}
	}
	return nil
}

// finishDescription leaves a description that is not whole as it is, so that the stream's mark reports the damage.
func finishDescription(folder string) error {
	name, sumFile := filepath.Base(folder), filepath.Join(folder, server.JetStreamMetaFileSum)
	description, _ := os.ReadFile(filepath.Join(folder, server.JetStreamMetaFile)) // an unreadable one is not whole
	var stream server.FileStreamInfo
	whole := json.Unmarshal(description, &stream) == nil && stream.Name == name
	if !whole {
		return nil
	}
	key := sha256.Sum256([]byte(name))
	hash, _ := highwayhash.New64(key[:]) // the key has the right size
	hash.Write(description)
	want := hex.EncodeToString(hash.Sum(nil))
	if have, _ := os.ReadFile(sumFile); string(have) == want {
		return nil
	}
	return os.WriteFile(sumFile, []byte(want), 0o600)
}
