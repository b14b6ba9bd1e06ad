// Package partitions tests a cluster of real processes through partitions,
// pauses and restarts. The long cases have the build tag soak.
package partitions
