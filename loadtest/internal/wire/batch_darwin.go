package wire

// A batcher carries out many transfers. macOS has no call that takes several sockets.
type batcher struct{}

func newBatcher() *batcher { return &batcher{} }

func (*batcher) read(reads []transfer) { readEach(reads) }

func (*batcher) write(writes []transfer) { writeEach(writes) }

func (*batcher) close() {}
