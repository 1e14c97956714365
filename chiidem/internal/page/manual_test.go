package page_test

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func readManual(t *testing.T) string {
	text, err := os.ReadFile("../../../docs/receipts.md")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTheManualsQueriesFindWhatTheyLookFor(t *testing.T) {
	s := newSite(t)
	a := refund("SO-10884")
	s.apply(a)
	a.Payload = []byte(`{"cents":1}`)
	s.apply(a)
	s.propose(refund("2"), "p", "r", nil, errors.New("timeout"))
	s.propose(refund("3"), "p", "r", nil, ledger.NotApplied(errors.New("declined")))

	blocks := regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllStringSubmatch(readManual(t), -1)
	if len(blocks) == 0 {
		t.Fatal("the manual has no SQL")
	}
	for _, block := range blocks {
		var found int
		query := strings.TrimSuffix(strings.TrimSpace(block[1]), ";")
		if err := s.db.Get(&found, "SELECT count(*) FROM ("+query+") rows"); err != nil || found == 0 {
			t.Errorf("%s\nfound %d rows: %v", query, found, err)
		}
	}
}

func TestTheManualNamesEveryColumn(t *testing.T) {
	var columns []string
	err := newSite(t).db.Select(&columns, `SELECT attname FROM pg_attribute WHERE attrelid = 'chiidem_receipts'::regclass AND attnum > 0`)
	if err != nil {
		t.Fatal(err)
	}
	manual := readManual(t)
	for _, column := range columns {
		if !strings.Contains(manual, "\n| `"+column+"` |") {
			t.Errorf("the table of fields has no row for %s", column)
		}
	}
}
