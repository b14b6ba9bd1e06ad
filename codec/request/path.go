package request

import (
	"bytes"
	"encoding/hex"
	"strings"
)

// unreserved is the bytes that mean the same in a URL whether they are escaped or not.
const unreserved = "0123456789.abcdefghijklmnopqrstuvwxyz-_~ABCDEFGHIJKLMNOPQRSTUVWXYZ"

// NormalPath returns one spelling for the paths that name the same route. It
// drops the extra leading slashes that a proxy's prefix rule leaves, and decodes
// the escapes of letters, digits and "-._~". The result may alias path.
func NormalPath(path []byte) []byte {
	for bytes.HasPrefix(path, []byte("//")) {
		path = path[1:]
	}
	if bytes.IndexByte(path, '%') < 0 {
		return path
	}
	normal := make([]byte, 0, len(path))
	for rest := path; ; {
		plain, escape, found := bytes.Cut(rest, []byte{'%'})
		normal = append(normal, plain...)
		if !found {
			return normal
		}
		var decoded [1]byte
		if n, _ := hex.Decode(decoded[:], escape[:min(2, len(escape))]); n == 0 {
			return path // decoding the others could complete this broken escape
		}
		if strings.IndexByte(unreserved, decoded[0]) >= 0 {
			normal = append(normal, decoded[0])
		} else {
			normal = append(append(normal, '%'), escape[:2]...)
		}
		rest = escape[2:]
	}
}
