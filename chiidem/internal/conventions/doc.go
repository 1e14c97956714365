// Package conventions tests the recipes of docs/conventions.md over HTTP.
// The page's Go blocks are recipes_test.go, word for word.
//
// It also holds the module to its own convention: which package may import which.
package conventions
