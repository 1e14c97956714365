package deployment

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func TestAReleaseWithoutEncryptionRefusesASealedResponse(t *testing.T) {
	t.Parallel()
	tree, err := os.Executable()
	ok(t, err)
	f := newFleet(t)
	f.config.FailOpen = true
	old := f.spawn(t, testapp.BuildReleases(t)[0].Program, patience)
	ok(t, testapp.CreateTable(t.Context(), connect(t, f.config.DSN)))
	f.config.Keys, f.config.Migrate = [][]byte{make([]byte, 32)}, false // responses need no migration
	sealing := f.spawn(t, tree, patience)

	f.write(t, old, "in clear")(sealing)
	for _, mode := range appModes {
		for _, padding := range []int{0, 200 << 10} {
			op := newOp("sealed", mode)
			op.Key, op.Padding = fmt.Sprint(op.Key, padding), padding
			first := f.want(t, testapp.OK, sealing, op.Key, op, testapp.Twist{})
			refusal := f.want(t, "idempotency_not_replayable", old, op.Key, op, testapp.Twist{})
			if refusal.Replayed || !strings.Contains(refusal.Body, `"original_status":200`) {
				t.Errorf("%+v: the release answered %+v", op, refusal)
			}
			f.checkDone(t, sealing, op, first)
		}
	}
	f.checkOneEffectEach(t)
}
