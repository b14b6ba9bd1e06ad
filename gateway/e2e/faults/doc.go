// Package faults is tests only: a gateway's worst ordinary day, on every
// protocol and transport. Each must harm nobody but the client that causes it.
// The long runs are in package soak.
package faults
