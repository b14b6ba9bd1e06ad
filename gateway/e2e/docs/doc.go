// Package docs holds the tests of the manual: its links, its samples, its guides and its deployment files.
package docs
