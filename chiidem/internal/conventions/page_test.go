package conventions_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

func TestThePagesShowTheCodeThatIsTested(t *testing.T) {
	for page, files := range map[string][]string{
		"conventions.md": {"recipes_test.go", "../../../scripts/interop/recipes_test.go"},
		"webhooks.md":    {"webhook_recipes_test.go"},
	} {
		shown, tested := blocks(t, page, "go"), ""
		for _, file := range files {
			_, code, _ := strings.Cut(read(t, file), "\n)\n\n") // after the imports
			tested += "\n" + code
		}
		for _, c := range [][3]string{{tested, shown, "the page lacks"}, {shown, tested, "no test has"}} {
			for declaration := range strings.SplitSeq(c[0], "\n\n") {
				if !strings.Contains(c[1], strings.TrimSpace(declaration)) {
					t.Errorf("%s: %s\n%s", page, c[2], declaration)
				}
			}
		}
	}
}

func TestThePageExposesEveryHeaderThatARecipeSends(t *testing.T) {
	t.Parallel()
	_, list, _ := strings.Cut(blocks(t, "conventions.md", "http"), "Access-Control-Expose-Headers: ")
	exposed := strings.Split(strings.TrimSpace(list), ", ")
	led, sent := newLedger(t), map[string]bool{}
	for _, c := range conventions {
		for _, r := range serve(t, led, only(c.name), c.recipe).tour() {
			for name := range r.header {
				sent[name] = true
			}
		}
	}
	for _, name := range []string{"Content-Length", "Content-Type", "Date", "X-Content-Type-Options"} {
		delete(sent, name) // a script can read these anyway, or has no use for them
	}
	if got := slices.Sorted(maps.Keys(sent)); !slices.Equal(got, slices.Sorted(slices.Values(exposed))) {
		t.Errorf("the recipes send %v, and the page exposes %v", got, exposed)
	}
}

func TestTheOpenAPIFragmentNamesWhatTheDefaultsSend(t *testing.T) {
	t.Parallel()
	fragment := blocks(t, "conventions.md", "yaml")
	for _, r := range newAPI(t, nil).tour() {
		var body struct{ Error map[string]json.RawMessage }
		if err := json.Unmarshal([]byte(r.body), &body); err != nil {
			t.Fatal(err)
		}
		words := []string{fmt.Sprintf(`"%d":`, r.status), strings.Trim(string(body.Error["type"]), `"`), strings.Trim(string(body.Error["code"]), `"`)}
		for member := range body.Error {
			words = append(words, " "+member+":")
		}
		for _, word := range words {
			if !strings.Contains(fragment, word) {
				t.Errorf("the fragment lacks %s, of %s", word, r.body)
			}
		}
	}
}

// tour returns a reply of each kind.
func (a *api) tour() []reply {
	finish := a.start(call{key: key})
	replies := []reply{a.send(call{key: key})}
	finish()
	replies = append(replies, a.send(call{key: key}), a.send(call{key: key, body: different}))
	for _, err := range []error{ledger.ErrEntityLocked, ledger.ErrOutcomeUnknown, ledger.ErrUnavailable} {
		a.failNext(err)
		replies = append(replies, a.send(call{key: uuid.NewString()}))
	}
	a.withholdNext()
	secret := call{key: uuid.NewString()}
	return append(replies, a.send(secret), a.send(secret))
}

// blocks returns a page's code in one language.
func blocks(t *testing.T, page, language string) string {
	t.Helper()
	var code []string
	for _, block := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(read(t, "../../../docs/"+page), -1) {
		code = append(code, block[1])
	}
	return strings.Join(code, "\n")
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}
