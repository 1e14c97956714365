package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

const (
	followPage  = 1000
	followPause = 200 * time.Millisecond
	// outagePause is the time between tries while the database is away.
	outagePause = 2 * time.Second
)

var followFlags = []string{"all-tenants", "cursor", "cursor-file"}

// receipts lists or follows.
func receipts(ctx context.Context, j *job) error {
	others := followFlags
	if j.flags.has("follow") {
		others = filterFlags()
	}
	for _, name := range others {
		switch {
		case j.flags.has(name) && j.flags.has("follow"):
			return usagef("--follow gives every receipt, and does not take --%s", name)
		case j.flags.has(name):
			return usagef("--%s needs --follow", name)
		}
	}
	if j.flags.has("follow") {
		return follow(ctx, j)
	}
	if !j.flags.has("tenant") {
		return usagef("receipts needs --tenant")
	}
	return listReceipts(ctx, j)
}

// tenantOrAll refuses to take a missing tenant for all of them.
func (j *job) tenantOrAll() error {
	if j.flags.has("tenant") == j.flags.has("all-tenants") {
		return usagef("%s needs either --tenant or --all-tenants", j.command.name)
	}
	return nil
}

func follow(ctx context.Context, j *job) error {
	limit, err := j.flags.limit()
	if err = cmp.Or(err, j.tenantOrAll()); err != nil {
		return err
	}
	cursor, err := j.startingCursor()
	if err != nil {
		return err
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	j.noteUnknownTenant(ctx)
	layout := receiptLayout
	if j.flags.has("all-tenants") {
		layout.table = withTenant(layout.table)
	}
	list := newList(j, layout)
	list.begun = cursor != "" && j.format == asCSV // what it goes on from has the heading
	if cursor, err = j.followFrom(ctx, cursor, limit, list); cursor != "" && !j.flags.has("cursor-file") && !errors.Is(err, ledger.ErrInvalid) {
		j.note("to go on from here, use --cursor " + cursor)
	}
	return err
}

// followFrom returns the cursor after the last receipt that it has printed.
func (j *job) followFrom(ctx context.Context, cursor string, limit int, list *list[ledger.Receipt]) (string, error) {
	for away := false; limit > 0; {
		size, wait := min(limit, followPage), time.Duration(0)
		page, err := j.nextPage(ctx, cursor, size)
		switch {
		case errors.Is(err, ledger.ErrUnavailable) && ctx.Err() == nil:
			if wait = outagePause; !away {
				j.note("trying again after: " + hidePasswords(err.Error()))
			}
		case err != nil:
			return cursor, err
		case page.NextCursor != cursor:
			if err := list.print(page.Receipts...); err != nil {
				return cursor, err
			}
			j.progress.add(len(page.Receipts))
			cursor, limit = page.NextCursor, limit-len(page.Receipts)
			if err := j.saveCursor(cursor); err != nil {
				return cursor, err
			}
		}
		if away = err != nil; !away && len(page.Receipts) < size {
			wait = followPause
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return cursor, ctx.Err()
		}
	}
	return cursor, nil
}

func (j *job) nextPage(ctx context.Context, cursor string, size int) (ledger.Page, error) {
	if j.flags.has("all-tenants") {
		return j.ledger.FollowAll(ctx, cursor, size)
	}
	return j.ledger.Follow(ctx, j.flags["tenant"], cursor, size)
}

func withTenant(c columns[ledger.Receipt]) columns[ledger.Receipt] {
	return columns[ledger.Receipt]{
		append([]string{"TENANT"}, c.heading...),
		func(r ledger.Receipt) []string { return append([]string{r.Tenant}, c.cells(r)...) },
	}
}

// startingCursor prefers --cursor to the file, which need not exist yet.
func (j *job) startingCursor() (string, error) {
	if j.flags.has("cursor") || !j.flags.has("cursor-file") {
		return j.flags["cursor"], nil
	}
	text, err := os.ReadFile(j.flags["cursor-file"])
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	if err != nil {
		return "", err
	}
	text, _ = toUTF8(text) // what is no cursor is refused later
	if cursor := strings.TrimSpace(string(text)); cursor != "" {
		return cursor, nil
	}
	return "", usagef("%s holds no cursor; to follow from the start, delete it", j.flags["cursor-file"])
}

// saveCursor comes after the output is safe, and replaces the file in one step:
// a crash can repeat a page, but never skip one.
func (j *job) saveCursor(cursor string) error {
	name := j.flags["cursor-file"]
	if name == "" {
		return nil
	}
	if out, ok := j.stdout.(*os.File); ok && j.toFile {
		if err := out.Sync(); err != nil {
			return err
		}
	}
	file, err := os.Create(name + ".new")
	if err != nil {
		return fmt.Errorf("save the cursor: %w", err)
	}
	_, err = file.WriteString(cursor + "\n")
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return fmt.Errorf("save the cursor: %w", err)
	}
	return os.Rename(file.Name(), name)
}

// note tells the operator something that is no part of the result.
func (j *job) note(text string) {
	j.progress.stop()
	fmt.Fprintln(j.stderr, "ledgerctl:", inert(text))
}
