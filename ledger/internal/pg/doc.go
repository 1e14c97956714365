// Package pg carries the ledger's statements to PostgreSQL: it groups those
// that wait at the same moment into one commit, on connections of its own, and
// gives every caller an answer on time.
//
// Statements travel as simple queries with their values as literals. That is
// the one form lib/pq sends in a single message, so it takes one round trip,
// and a pooler cannot pair the values with another client's statement.
//
// A statement may be sent again when its connection breaks, so each must be
// safe to run twice. None is ever cancelled: cancelling a commit that waits
// for a synchronous standby would report it as done.
package pg
