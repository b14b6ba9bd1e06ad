// Package compression tests what --compression puts on the wire: how few bytes, at what
// cost, and that their number gives no secret away.
package compression
