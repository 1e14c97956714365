package pg

import (
	"errors"
	"slices"
	"strings"

	"github.com/lib/pq"
)

var (
	// ErrTimeout reports that the database gave no answer in time.
	ErrTimeout = errors.New("no answer from the database in time")
	// ErrLocked is how an impatient job fails on a locked row.
	ErrLocked = errors.New("the row is locked")
	// ErrCrowded is how an impatient Begin fails when no connection is free.
	ErrCrowded = errors.New("no connection is free")
	// ErrClosed reports work that came after Close.
	ErrClosed = errors.New("the ledger is closed")

	errQueueFull = errors.New("too many statements are waiting for the database")
)

type inDoubtError struct{ error }

func (e inDoubtError) Unwrap() error { return e.error }

// InDoubt reports whether a sending of the job that failed with err went
// unanswered, and so may have taken effect or be about to.
func InDoubt(err error) bool {
	_, ok := errors.AsType[inDoubtError](err)
	return ok
}

// The SQLSTATE codes that change what happens next.
const (
	UniqueViolation      = "23505"
	UnknownStatement     = "26000"
	UndefinedTable       = "42P01"
	SerializationFailure = "40001"

	deadlock           = "40P01"
	statementTimeout   = "57014"
	changedResultType  = "0A000"
	noPrivilege        = "42501"
	readOnly           = "25006"
	duplicateStatement = "42P05"
	lockNotAvailable   = "55P03"
	abortedTransaction = "25P02"
)

// Code returns the SQLSTATE in err, or "".
func Code(err error) string {
	if e, ok := errors.AsType[serverError](err); ok {
		return e.SQLState()
	}
	// Each driver has an error of its own for the commit of a failed transaction.
	if errors.Is(err, pq.ErrInFailedTransaction) || err != nil && strings.HasSuffix(err.Error(), "commit unexpectedly resulted in rollback") {
		return abortedTransaction
	}
	return ""
}

type serverError interface {
	error
	SQLState() string
}

// Refused reports whether a healthy server turned the statement down, so that
// it certainly had no effect. Other errors are the server's or the network's.
func Refused(err error) bool {
	code := Code(err)
	if code == "" || code == readOnly {
		return false
	}
	return code == statementTimeout || !slices.Contains([]string{"08", "53", "57", "58", "XX"}, code[:2])
}

// Aborted reports whether err comes of an earlier failure in the transaction.
func Aborted(err error) bool { return Code(err) == abortedTransaction }

// Transient reports whether a transaction that was refused with err may well
// succeed when it is tried again.
func Transient(err error) bool {
	code := Code(err)
	return code == SerializationFailure || code == deadlock || code == statementTimeout || misnamed(err)
}

// misnamed reports whether the session's prepared statements are not the driver's.
func misnamed(err error) bool {
	code := Code(err)
	return code == UnknownStatement || code == duplicateStatement
}

// stale reports whether a new connection might not fail as this one did.
func stale(err error) bool {
	code := Code(err)
	return code == changedResultType || code == noPrivilege || misnamed(err)
}

// disconnected reports whether err leaves open what became of a statement.
func disconnected(err error) bool {
	code := Code(err)
	return err != nil && (code == "" || code[:2] == "08" || code[:3] == "57P")
}

func contended(err error) bool {
	code := Code(err)
	return code == lockNotAvailable || code == deadlock
}
