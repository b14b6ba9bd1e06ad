// Package storage tests the store from outside: large, full, cleaned up and backed up, and on a NATS that is old,
// restricted or has lost data.
package storage
