package icepeak

import "github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"

// pieceBytes is the most of a value that is encoded in one go. Larger ones are encoded as the client reads them.
const pieceBytes = 64 << 10

// download is large values on their way to one client. It takes no memory of its own, but keeps the values alive
// after the document has replaced them.
type download struct {
	*tree.Reader
	server  *Server
	size    int64
	written int64 // that of the version it reads
}

func (s *Server) download(from *version, values []tree.Value) *download {
	r := tree.NewReader(values...)
	s.downloading.Add(int64(r.Len()))
	return &download{Reader: r, server: s, size: int64(r.Len()), written: from.written}
}

// hoards reports whether the replaced values that downloads keep in memory may exceed --max-total-pending-bytes.
// Their size is estimated as the lesser of two bounds: the size of all downloads, and the bytes written since d began.
func (d *download) hoards() bool {
	s := d.server
	return min(s.downloading.Load(), s.latest.Load().written-d.written) > int64(s.limits.TotalPendingBytes.Max)
}

func (d *download) Read(p []byte) (int, error) {
	if d.hoards() {
		return 0, d.server.limits.TotalPendingBytes.Refuse()
	}
	return d.Reader.Read(p)
}

func (d *download) Close() error {
	d.server.downloading.Add(-d.size)
	d.size = 0
	return nil
}
