//go:build !amd64 || purego

package jsonscan

var hasVectors = false

func classify(*blockReader, []byte, *block, int) int { return 0 }
