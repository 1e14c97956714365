// Package pg carries the ledger's statements to PostgreSQL: it groups those
// that wait at the same moment into one commit, on connections of its own, and
// gives every caller an answer on time. Values travel as bound parameters.
//
// A statement may be sent again when its connection breaks, so each must be
// safe to run twice. This package cancels none: cancelling a commit that waits
// for a synchronous standby would report it as done.
package pg
