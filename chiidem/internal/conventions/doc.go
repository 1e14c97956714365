// Package conventions tests the recipes of docs/conventions.md and
// docs/webhooks.md over HTTP. The pages' Go blocks are the recipe files here and
// in scripts/interop, word for word.
//
// It also holds the module to its own convention: which package may import which.
package conventions
