package polling

import (
	"testing"
	"unsafe"
)

func TestWhatAnIdleStreamKeepsStaysInItsSizeClass(t *testing.T) {
	if size := unsafe.Sizeof(mailbox{}); size > 256 {
		t.Errorf("a mailbox has %d bytes", size)
	}
	if size := unsafe.Sizeof(Reader{}); size > 112 { // with its session's two pointers, 128
		t.Errorf("a Reader has %d bytes", size)
	}
}
