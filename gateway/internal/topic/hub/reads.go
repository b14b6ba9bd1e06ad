package hub

import "sync"

// sharedReads lets callers that come at once share a slow read. The zero value is ready for use.
type sharedReads[T any] struct {
	mu      sync.Mutex
	waiting map[string][]func(T, error) // for the next read; a key is present while a goroutine serves it
}

// read calls done, on another goroutine, with the result of a call of fetch that began after this call.
func (r *sharedReads[T]) read(key string, fetch func(key string) (T, error), done func(T, error)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting == nil {
		r.waiting = make(map[string][]func(T, error))
	}
	earlier, served := r.waiting[key]
	r.waiting[key] = append(earlier, done)
	if !served {
		go r.serve(key, fetch)
	}
}

func (r *sharedReads[T]) serve(key string, fetch func(string) (T, error)) {
	for callers := r.next(key); len(callers) > 0; callers = r.next(key) {
		result, err := fetch(key)
		for _, done := range callers {
			done(result, err)
		}
	}
}

func (r *sharedReads[T]) next(key string) []func(T, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	callers := r.waiting[key]
	r.waiting[key] = nil
	if len(callers) == 0 {
		delete(r.waiting, key)
	}
	return callers
}
