// Package conventions tests the recipes of docs/conventions.md over HTTP.
// The page's Go blocks are recipes_test.go, word for word.
package conventions
