//go:build !purego

package jsonscan

import "golang.org/x/sys/cpu"

var hasVectors = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasPCLMULQDQ

// classify reads the whole blocks of data from r.next on, describes up to room of them in out, and returns how many.
// It passes over blocks that lie wholly inside a string, and stops at one once it has described any.
// It returns 0 and sets r.faulty if it meets bad UTF-8, a bad escape, or a control character in a string.
//
//go:noescape
func classify(r *blockReader, data []byte, out *block, room int) int
