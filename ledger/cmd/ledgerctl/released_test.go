package main

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// This file pins what scripts may rely on. A release adds to it and changes
// nothing, so it spells out names and numbers rather than use the command's own.

// releasedWorld has something of every kind to print.
func releasedWorld(t *testing.T) *world {
	w := newWorld(t)
	w.call(refund("done"), nil)
	w.call(refund("done"), nil)
	w.request("acme", "done")
	w.call(refund("lost"), errTimedOut)
	return w
}

func TestReleasedFlagsAreStillTaken(t *testing.T) {
	const filters = " --tenant acme --key k --entity-key e --action a --disposition applied --ok true --payload-mismatch false" +
		" --plan-id p --request-id r --duplicate-of 01a29886-5554-748c-b73f-9ab15e073445 --since 7d --until 2999-01-01"
	w := releasedWorld(t)
	w.call(refund("inline"), errTimedOut)
	w.call(refund("file"), errTimedOut)
	attempt := w.call(refund("none"), errTimedOut).ID.String()
	w.claim("acme", "dead")
	w.db.MustExec(`UPDATE chiidem_requests SET lease_until = 'epoch'`)
	file := filepath.Join(t.TempDir(), "result.json")
	w.ok(os.WriteFile(file, []byte("1"), 0o600))
	dsn := w.dsn
	w.dsn = ""
	for _, line := range []string{
		"show done --tenant acme --format table",
		"receipts --limit 1 --format table" + filters,
		"counts --step 1d --format table" + filters,
		"unknowns", "unknowns --tenant acme --format table",
		"resolve inline --tenant acme --reason r --applied --result 1 --format table",
		"resolve file --tenant acme --reason r --applied --result-file FILE",
		"resolve none --tenant acme --reason r --not-applied --attempt-id " + attempt,
		"release dead --tenant acme --yes",
		"sweep", "purge --tenant acme --yes", "stats --format table",
		"migrate status", "migrate down --yes", "migrate up", "migrate distribute --help",
		"help", "--help", "-h", "--version",
	} {
		args := strings.Fields(line)
		if i := slices.Index(args, "FILE"); i >= 0 {
			args[i] = file
		}
		w.ctl(append(args, "--dsn", dsn, "--timeout", "1m")...)
	}
}

// The statuses after a signal and a closed pipe are in process_test.go.
func TestReleasedExitStatusesKeepTheirMeaning(t *testing.T) {
	w := releasedWorld(t)
	for line, want := range map[string]int{
		"show done --tenant acme":  0,
		"receipts --tenant nobody": 0,
		"counts --tenant nobody":   0,
		"unknowns":                 0,
		"unknowns --tenant nobody": 0,

		"purge --tenant nobody --yes":                     0,
		"show absent --tenant acme":                       1,
		"resolve done --tenant acme --applied --reason r": 1,
		"release done --tenant acme --yes":                1,

		"":                                      2,
		"no-such-command":                       2,
		"stats --no-such-flag":                  2,
		"receipts":                              2,
		"receipts --tenant acme --since never":  2,
		"resolve lost --tenant acme --reason r": 2,
		"release done --tenant acme":            2,
		"purge --tenant acme":                   2,
		"migrate down":                          2,
	} {
		quiet := want == 0 && !strings.Contains(line, "nobody") // of whom there is a note
		if got, stdout, stderr := w.try(strings.Fields(line)...); got != want || quiet != (stderr == "") || want != 0 && stdout != "" {
			t.Errorf("%q: status %d with %q and %q, want %d", line, got, stdout, stderr, want)
		}
	}
	if got, _, stderr := w.try("stats", "--dsn", w.dsn+" dbname=missing"); got != 1 {
		t.Errorf("without a database: status %d with %q, want 1", got, stderr)
	}
}

// New columns go after the released ones, since scripts count them.
func TestReleasedColumnsKeepTheirPlace(t *testing.T) {
	const (
		id       = `[0-9a-f-]{36}`
		at       = `\d{4}-\d\d-\d\dT[\d:.]+Z`
		receipts = "id,tenant,idempotency_key,entity_key,action,disposition,ok,plan_id,request_id,duplicate_of,payload_mismatch,result,error,reason,at"
	)
	w := releasedWorld(t)
	for _, c := range []struct{ line, table, csv, row string }{
		{
			"receipts --tenant acme --disposition dedup", "AT DISPOSITION ACTION KEY ENTITY REQUEST NOTE", receipts,
			id + `,acme,done,order:done,refund,DEDUP,true,,,` + id + `,false,\{"cents":1250\},,,` + at,
		},
		{
			"counts --tenant acme --disposition dedup", "DISPOSITION RECEIPTS FIRST LAST",
			"disposition,receipts,first,last", "DEDUP,1," + at + "," + at,
		},
		{
			"counts --tenant acme --disposition dedup --step 1d", "START DISPOSITION RECEIPTS FIRST LAST",
			"start,disposition,receipts,first,last", at + ",DEDUP,1," + at + "," + at,
		},
		{
			"unknowns", "TENANT KEY ACTION ENTITY PLAN REQUEST ATTEMPT KEY ATTEMPT ID STARTED",
			"tenant,idempotency_key,action,entity_key,plan_id,request_id,attempt_key,attempt_id,started_at",
			"acme,lost,refund,order:lost,,," + id + "," + id + "," + at,
		},
		{"stats", "TABLE ROWS SIZE", "table,rows,bytes", `chiidem_requests,1,\d+`},
		{
			"resolve lost --tenant acme --not-applied --reason asked", "", receipts,
			id + ",acme,lost,order:lost,refund,FAILED,false,,,,false,,,asked," + at,
		},
	} {
		rows, err := csv.NewReader(strings.NewReader(w.ctl(strings.Fields(c.line + " --format csv")...))).ReadAll()
		if w.ok(err); len(rows) < 2 {
			t.Fatalf("%s: got %q", c.line, rows)
		}
		for i, want := range []string{c.csv, c.row} {
			if got := strings.Join(rows[i], ","); !regexp.MustCompile("^" + want + "(,|$)").MatchString(got) {
				t.Errorf("%s: got the CSV line\n%s, want\n%s", c.line, got, want)
			}
		}
		if c.table == "" {
			continue
		}
		if got := strings.Join(strings.Fields(w.ctl(strings.Fields(c.line)...)), " "); !strings.HasPrefix(got, c.table+" ") {
			t.Errorf("%s: got the table\n%s, want the heading\n%s", c.line, got, c.table)
		}
	}
}

func TestReleasedJSONMembersKeepTheirNameAndType(t *testing.T) {
	const (
		receipt = "id:string tenant:string idempotency_key:string entity_key:string action:string disposition:string ok:bool " +
			"plan_id:null request_id:null payload_mismatch:bool at:string "
		dedup  = receipt + "duplicate_of:string result.cents:number error:null"
		count  = "disposition:string first:string last:string receipts:number "
		action = "tenant:string idempotency_key:string entity_key:string action:string plan_id:string request_id:string " +
			"state:string attempt_key:string attempt_id:string started_at:string "
		request = "route:string request_id:string state:string status:number replayable:bool body_bytes:number " +
			"created_at:string expires_at:string"
	)
	w := releasedWorld(t)
	for _, c := range []struct{ line, under, want string }{
		{"receipts --tenant acme --disposition dedup", "", dedup},
		{"receipts --tenant acme --disposition unknown", "", receipt + "duplicate_of:null result:null error:string"},
		{"counts --tenant acme", "", count},
		{"counts --tenant acme --step 1d", "", count + "start:string"},
		{"unknowns", "", action + "receipt_id:null"},
		{"stats", "", "table:string rows:number bytes:number"},
		{"show done --tenant acme", "", "tenant:string idempotency_key:string"},
		{"show done --tenant acme", "action.", action + "receipt_id:string"},
		{"show done --tenant acme", "requests[].", request},
		{"show done --tenant acme", "counts[].", count},
		{"show done --tenant acme", "receipts[].", dedup},
		{"resolve lost --tenant acme --not-applied --reason asked", "", receipt + "reason:string"},
	} {
		var got []string
		for _, row := range decode[json.RawMessage](w, strings.Fields(c.line)...) {
			got = append(got, members(row, "")...)
		}
		for member := range strings.FieldsSeq(c.want) {
			if !slices.Contains(got, "."+c.under+member) {
				t.Errorf("%s: %s%s is missing from %q", c.line, c.under, member, got)
			}
		}
	}
}

// members returns the path and the type of each plain value.
func members(value json.RawMessage, path string) (found []string) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	switch value[0] {
	case '{':
		_ = json.Unmarshal(value, &object) // it has been decoded once
	case '[':
		_ = json.Unmarshal(value, &array)
	default:
		kind := map[byte]string{'"': "string", 't': "bool", 'f': "bool", 'n': "null"}[value[0]]
		return []string{fmt.Sprintf("%s:%s", path, cmp.Or(kind, "number"))}
	}
	for name, member := range object {
		found = append(found, members(member, path+"."+name)...)
	}
	for _, element := range array {
		found = append(found, members(element, path+"[]")...)
	}
	return found
}
