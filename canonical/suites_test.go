package canonical_test

import (
	"bytes"
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/chiidem/idempotency/canonical"
)

const (
	parsingDir   = "JSONTestSuite/test_parsing/"
	transformDir = "JSONTestSuite/test_transform/"
	inputDir     = "json-canonicalization/testdata/input/"
	outputDir    = "json-canonicalization/testdata/output/"
)

// suite returns the files that match pattern in the folder CHIIDEM_JSON_SUITES,
// which holds nst/JSONTestSuite and cyberphone/json-canonicalization. Without
// that variable, a few cases in the same layout stand in.
func suite(t *testing.T, pattern string) map[string][]byte {
	t.Helper()
	var root fs.FS = fstest.MapFS{
		parsingDir + "y_mixed.json":          {Data: []byte(`[{"b":-1E+2, "a":"\u00e9"}]`)},
		parsingDir + "y_duplicated_key.json": {Data: []byte(`{"a":true,"a":false}`)},
		transformDir + "even.json":           {Data: []byte(`[18014398509481984]`)},
		transformDir + "odd.json":            {Data: []byte(`[18014398509481985]`)},
		transformDir + "high_surrogate.json": {Data: []byte(`"\ud801"`)},
		transformDir + "low_surrogate.json":  {Data: []byte(`"\udc01"`)},
		inputDir + "order.json":              {Data: []byte(`{"total": 2.50, "id": 1e2}`)},
		outputDir + "order.json":             {Data: []byte(`{"id":100,"total":2.5}`)},
	}
	dir := os.Getenv("CHIIDEM_JSON_SUITES")
	if dir != "" {
		root = os.DirFS(dir)
	}
	names, err := fs.Glob(root, pattern)
	if err != nil || len(names) == 0 {
		t.Fatalf("cannot read %s in CHIIDEM_JSON_SUITES=%q (error: %v)", pattern, dir, err)
	}
	files := map[string][]byte{}
	for _, name := range names {
		if files[path.Base(name)], err = fs.ReadFile(root, name); err != nil {
			t.Fatal(err)
		}
	}
	t.Logf("%d files match %s", len(files), pattern)
	return files
}

func TestSuiteOfValidJSONKeepsItsValues(t *testing.T) {
	for name, src := range suite(t, parsingDir+"y_*.json") {
		if strings.Contains(name, "duplicated_key") {
			wantRefusal(t, string(src), `repeated member "a"`)
		} else if agreeWithOracle(t, src) == nil {
			t.Errorf("%s is refused", name)
		}
	}
}

func TestSuiteOfCloseValuesStaysApart(t *testing.T) {
	files := suite(t, transformDir+"*.json")
	for nameA, a := range files {
		for nameB, b := range files {
			same := bytes.Equal(a, b) || oracle(a) != nil && bytes.Equal(oracle(a), oracle(b))
			if got := matches(post(jsonType, string(a)), post(jsonType, string(b))); got != same {
				t.Errorf("%s and %s: match is %t", nameA, nameB, got)
			}
		}
	}
}

func TestSuiteOfRFC8785GivesItsOutput(t *testing.T) {
	outputs := suite(t, outputDir+"*.json")
	for name, src := range suite(t, inputDir+"*.json") {
		// RFC 8785 rounds this number to a float64; its exact value is kept here.
		want := strings.Replace(string(outputs[name]), "333333333.3333333,", "333333333.33333329,", 1)
		if got, err := canonical.JSON(src); err != nil || string(got) != want {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, want)
		}
	}
}
