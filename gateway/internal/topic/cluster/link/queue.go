package link

const chunkSize = 32 << 10

// queue is a FIFO of bytes. It is kept in chunks, so growing copies nothing.
type queue struct {
	chunks []*[chunkSize]byte
	start  int // of the first byte, in chunks[0]
	size   int
	spare  *[chunkSize]byte
}

func (q *queue) push(data []byte) {
	for len(data) > 0 {
		end := q.start + q.size
		if end/chunkSize == len(q.chunks) {
			if q.spare == nil {
				q.spare = new([chunkSize]byte)
			}
			q.chunks, q.spare = append(q.chunks, q.spare), nil
		}
		n := copy(q.chunks[end/chunkSize][end%chunkSize:], data)
		data, q.size = data[n:], q.size+n
	}
}

// appendRange appends size bytes, starting skip bytes into the queue.
func (q *queue) appendRange(dst []byte, skip, size int) []byte {
	for at := q.start + skip; size > 0; {
		part := q.chunks[at/chunkSize][at%chunkSize:]
		part = part[:min(len(part), size)]
		dst, at, size = append(dst, part...), at+len(part), size-len(part)
	}
	return dst
}

// drop removes the first size bytes.
func (q *queue) drop(size int) {
	for q.start, q.size = q.start+size, q.size-size; q.start >= chunkSize; q.start -= chunkSize {
		q.spare, q.chunks[0] = q.chunks[0], nil
		q.chunks = q.chunks[1:]
	}
}
