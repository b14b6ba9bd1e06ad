package loop

import (
	"testing"
	"unsafe"
)

func TestAConnTakesTwoCacheLines(t *testing.T) {
	if size := unsafe.Sizeof(Conn{}); size > 128 {
		t.Fatalf("a Conn has %d bytes", size)
	}
}
