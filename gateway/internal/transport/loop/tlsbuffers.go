package loop

import (
	"bytes"
	"crypto/tls"
	"reflect"
	"unsafe"
)

// crypto/tls keeps its input buffers for the life of a connection, at the
// largest size they have had, and has no call to release them. One large message
// would cost an idle connection tens of kilobytes. So the loop reaches these
// fields by reflection, and lends a buffer of its own for each read. If a version
// of Go lacks them, connections only use more memory, and a test says so.
var (
	rawInputField  = tlsField[bytes.Buffer]("rawInput") // records, decrypted in place
	plaintextField = tlsField[bytes.Reader]("input")    // points into rawInput
	handshakeField = tlsField[bytes.Buffer]("hand")
	flightField    = tlsField[[]byte]("sendBuf") // a handshake's records, until they are sent together

	canLendTLSBuffers = rawInputField != nil && plaintextField != nil && handshakeField != nil && flightField != nil
)

// tlsField returns an accessor for a field of tls.Conn, or nil if it has none of that name and type.
func tlsField[T any](name string) func(*tls.Conn) *T {
	field, found := reflect.TypeFor[tls.Conn]().FieldByName(name)
	if !found || len(field.Index) != 1 || field.Type != reflect.TypeFor[T]() {
		return nil
	}
	return func(conn *tls.Conn) *T { return (*T)(unsafe.Add(unsafe.Pointer(conn), field.Offset)) }
}

// lendBuffer has crypto/tls read into buf, unless it holds part of a record.
func (t *tlsState) lendBuffer(buf []byte) (lent bool) {
	if !canLendTLSBuffers || rawInputField(t.conn).Len() > 0 {
		return false
	}
	*rawInputField(t.conn) = *bytes.NewBuffer(buf[:0])
	return true
}

// lendFlightBuffer has crypto/tls gather a handshake's first records in buf.
func (t *tlsState) lendFlightBuffer(buf []byte) {
	if canLendTLSBuffers {
		*flightField(t.conn) = buf
	}
}

// releaseBuffers leaves crypto/tls with only the part of a record that has
// arrived. All plaintext must have been read, or be unwanted.
func (t *tlsState) releaseBuffers(lent bool) {
	if !canLendTLSBuffers {
		return
	}
	plaintextField(t.conn).Reset(nil)
	switch raw := rawInputField(t.conn); {
	case raw.Len() == 0:
		*raw = bytes.Buffer{}
	case lent:
		*raw = *bytes.NewBuffer(bytes.Clone(raw.Bytes()))
	}
	if messages := handshakeField(t.conn); messages.Len() == 0 {
		*messages = bytes.Buffer{}
	}
}

// A server uses these secrets after its handshake only to export keys, or to send more session tickets.
var (
	exporterField   = tlsField[func(string, []byte, int) ([]byte, error)]("ekm")
	resumptionField = tlsField[[]byte]("resumptionSecret")
)

// forgetSecrets frees what the handshake has left in small pieces, each of which would pin a page of its garbage.
func (t *tlsState) forgetSecrets() {
	if exporterField != nil && resumptionField != nil {
		*exporterField(t.conn), *resumptionField(t.conn) = nil, nil
	}
}
