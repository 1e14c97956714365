package main

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/token"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// One build holds every mutant, and this variable names the one that is switched on.
const switchVariable = "CHIIDEM_MUTANT"

// switches joins each package that is mutated. A predicate is wrapped alike
// whether it is switched or not, so if the tests pass with no mutant, each
// mutant's SQL is valid too.
const switches = `

import "os"

func mutated(name string) bool { return os.Getenv("` + switchVariable + `") == name }

func mutate(site, predicate string) string {
	switch {
	case mutated(site + " is always true"):
		return "(true OR (" + predicate + "))"
	case mutated(site + " is never true"):
		return "(false AND (" + predicate + "))"
	}
	return "(true AND (" + predicate + "))"
}
`

// edit replaces a span of a file.
type edit struct {
	start, end int
	text       string
}

// overlay is the source with its mutants.
type overlay map[*file][]edit

// addSites passes each predicate through mutate. The constants that SQL is made
// of must then be variables.
func (o overlay) addSites(files []*file, sites []site) {
	for _, s := range sites {
		call := fmt.Sprintf("mutate(%q, %s)", s.name, s.quote+s.file.text[s.start:s.end]+s.quote)
		if s.quote != "" {
			call = s.quote + "+" + call + "+" + s.quote
		}
		o[s.file] = append(o[s.file], edit{s.start, s.end, call})
	}
	for _, f := range files {
		for n := range ast.Preorder(f.syntax) {
			if block, ok := n.(*ast.GenDecl); ok && block.Tok == token.CONST && slices.ContainsFunc(slices.Collect(ast.Preorder(n)), isString) {
				start := f.offset(n.Pos())
				o[f] = append(o[f], edit{start, start + len("const"), "var"})
			}
		}
	}
}

// addCode puts m's switch into the one place among files that has its anchor.
func (o overlay) addCode(files []*file, m codeMutant) error {
	places := 0
	for _, f := range files {
		if at := strings.Index(f.text, m.anchor); at >= 0 {
			o[f] = append(o[f], edit{at, at, fmt.Sprintf(m.before, fmt.Sprintf("mutated(%q)", m.name))})
			places += strings.Count(f.text, m.anchor)
		}
	}
	if places != 1 {
		return fmt.Errorf("%s: %q is in %d places, and must be in one", m.name, m.anchor, places)
	}
	return nil
}

// write puts the changed files into dir, and returns the argument for go's -overlay.
func (o overlay) write(dir string) (path string, err error) {
	texts := map[string]string{}
	for f, edits := range o {
		text := f.text
		for _, e := range slices.SortedFunc(slices.Values(edits), func(a, b edit) int { return b.start - a.start }) {
			text = text[:e.start] + e.text + text[e.end:]
		}
		texts[f.path] = text
		texts[filepath.Join(filepath.Dir(f.path), "mutant_switches.go")] = "package " + f.syntax.Name.Name + switches
	}
	replace := map[string]string{}
	for source, text := range texts {
		replace[source] = filepath.Join(dir, fmt.Sprint(len(replace), "_", filepath.Base(source)))
		if err := os.WriteFile(replace[source], []byte(text), 0o600); err != nil {
			return "", err
		}
	}
	list, _ := json.Marshal(map[string]map[string]string{"Replace": replace}) // strings always encode
	path = filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, list, 0o600)
}
