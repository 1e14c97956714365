package ledger

import (
	"crypto/rand"
	"database/sql"
	"encoding/binary"
	"errors"
	"time"

	"github.com/google/uuid"
)

// newID makes an owner token or a receipt's ID. They are made here, not in the
// database, so that a statement that is sent twice can know its own work.
// Version 7 keeps inserts at one end of an index.
func newID() (id uuid.UUID) {
	binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixMilli())<<16)
	_, _ = rand.Read(id[6:]) // never fails
	id[6], id[8] = 0x70|id[6]&0x0f, 0x80|id[8]&0x3f
	return id
}

// scanOwner reads the row of a statement that only says whose write it made.
func scanOwner(rows *sql.Rows) (key string, _ struct{}, err error) {
	var owner uuid.UUID
	err = rows.Scan(&owner)
	return string(owner[:]), struct{}{}, err
}

// asOwner explains the error of a write that checks its owner token.
func asOwner(doing string, err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return errLeaseLost
	}
	return unavailable(doing, err)
}

// orNoRow is for writes that have nothing to do when their row is gone.
func orNoRow(err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	return err
}
