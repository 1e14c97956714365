// Package hostdb holds tests alone. They run the library on the databases that
// hosts really have: other drivers, wrappers, settings, pools and links.
package hostdb
