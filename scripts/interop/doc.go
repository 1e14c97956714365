// Package interop tests the library against other people's clients and
// wrappers, on loopback. It is a module of its own, so that the library does
// not depend on them. Run it with make test-interop.
package interop
