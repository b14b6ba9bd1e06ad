// Package history tests, through the built binary, what a large or busy history costs and what it says of its losses.
// Its benchmarks give the figures in docs/performance.md; `make bench-history` runs them.
package history
