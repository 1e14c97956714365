package conventions_test

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestThePageShowsTheCodeThatIsTested(t *testing.T) {
	var blocks []string
	for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(read(t, "../../../docs/conventions.md"), -1) {
		blocks = append(blocks, block[1])
	}
	_, recipes, _ := strings.Cut(read(t, "recipes_test.go"), "\n)\n\n") // after the imports
	const end = "(the end)"
	shown, tested := strings.Split(strings.Join(blocks, "\n")+end, "\n"), strings.Split(recipes+end, "\n")
	for i := range min(len(shown), len(tested)) {
		if shown[i] != tested[i] {
			t.Fatalf("docs/conventions.md has\n%s\nwhere recipes_test.go has\n%s", shown[i], tested[i])
		}
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}
