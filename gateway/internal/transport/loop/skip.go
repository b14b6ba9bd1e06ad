package loop

// skipState is the progress through a message that is too large to keep.
type skipState struct {
	total  int // bytes of the message so far, counting all of the current frame; 0 if none is being skipped
	left   int // bytes of the current frame that have not arrived
	offset int // bytes of the current frame that have
	mask   [4]byte
	fin    bool
}
