// Package release tests that what the last release offered still works: its
// flags, variables, configuration keys, routes, metrics and stored data.
// .ci/check-release does the same for its Go API.
//
// The files in testdata describe that release. They never follow the code.
package release
