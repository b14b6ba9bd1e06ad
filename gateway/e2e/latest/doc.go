// Package latest tests the rule keys latest and batch-delay, on every protocol.
package latest
