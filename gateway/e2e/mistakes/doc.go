// Package mistakes tests that the built gateway refuses a mistaken setting or call, and a stranger's page, and does
// not act on it.
package mistakes
