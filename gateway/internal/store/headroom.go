package store

import (
	"context"
	"errors"
)

// Headroom is space that ordinary writes may not use. It lets a full store start, delete and take a snapshot.
type Headroom interface {
	// Keep fails with ErrFull unless size more bytes fit without touching the headroom. snapshot is how many bytes of
	// headroom the next snapshots need.
	Keep(ctx context.Context, size, snapshot int) error
	// Use fails with ErrFull unless size more bytes fit with the headroom given up.
	Use(size int) error
	// Refused is told that NATS had no room for a write. If all is set, it gives up the whole headroom.
	Refused(ctx context.Context, all bool) error
}

// Full reports whether the latest ordinary write on this node was refused for lack of room.
func (s *Store) Full() bool { return s.full.Load() }

// Grow runs a write of size bytes, unless that would eat into the headroom. It returns the write's sequence.
func (s *Store) Grow(ctx context.Context, size int, write func() (uint64, error)) (seq uint64, err error) {
	defer s.Used() // a refusal too
	if s.Headroom != nil {
		err = s.Headroom.Keep(ctx, size, int(s.SnapshotBytes.Load()))
	}
	if err == nil {
		seq, err = write()
		if errors.Is(err, ErrFull) && s.Headroom != nil {
			_ = s.Headroom.Refused(ctx, false) // the write has failed either way
		}
	}
	switch {
	case errors.Is(err, ErrFull):
		s.full.Store(true)
		return 0, noRoomError{err}
	case err == nil:
		s.full.Store(false)
	}
	return seq, err
}

// noRoomError is the refusal of an ordinary write, for which a compaction may make room.
type noRoomError struct{ error }

func (e noRoomError) Unwrap() error { return e.error }

// UseHeadroom runs a write of size bytes that makes room, or that a node needs in order to start.
func (s *Store) UseHeadroom(ctx context.Context, size int, write func() (uint64, error)) (uint64, error) {
	if s.Headroom == nil {
		return write()
	}
	if err := s.Headroom.Use(size); err != nil {
		return 0, err
	}
	// Another node may take the headroom back between its release and the write.
	const attempts = 3
	seq, err := write()
	for i := 0; i < attempts && errors.Is(err, ErrFull); i++ {
		s.full.Store(true)
		if err := s.Headroom.Refused(ctx, true); err != nil {
			return 0, err
		}
		seq, err = write()
	}
	return seq, err
}
