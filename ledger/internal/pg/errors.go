package pg

import (
	"errors"
	"slices"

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
	UndefinedTable       = "42P01"
	SerializationFailure = "40001"
	Deadlock             = "40P01"
	StatementTimeout     = "57014"

	readOnly           = "25006"
	unknownStatement   = "26000"
	duplicateStatement = "42P05"
	lockNotAvailable   = "55P03"
	abortedTransaction = "25P02"
)

// Code returns the SQLSTATE in err, or "".
func Code(err error) string {
	if e, ok := errors.AsType[*pq.Error](err); ok {
		return string(e.Code)
	}
	return ""
}

// Refused reports whether a healthy server turned the statement down, so that
// it certainly had no effect. Other errors are the server's or the network's.
func Refused(err error) bool {
	code := Code(err)
	if code == "" || code == readOnly {
		return false
	}
	return code == StatementTimeout || !slices.Contains([]string{"08", "53", "57", "58", "XX"}, code[:2])
}

// Aborted reports whether err comes of an earlier failure in the transaction.
func Aborted(err error) bool {
	return Code(err) == abortedTransaction || errors.Is(err, pq.ErrInFailedTransaction)
}

// disconnected reports whether err leaves open what became of a statement.
func disconnected(err error) bool {
	code := Code(err)
	return err != nil && (code == "" || code[:2] == "08" || code[:3] == "57P")
}

func contended(err error) bool {
	code := Code(err)
	return code == lockNotAvailable || code == Deadlock
}
