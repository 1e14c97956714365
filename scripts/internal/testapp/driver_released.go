//go:build released

package testapp

// driver is lib/pq, which every release works with.
func driver() string { return "postgres" }
