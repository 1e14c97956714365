package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A site is one predicate in the source. Its name has no file, line or table
// alias, so that it stays the same when code moves.
type site struct {
	name       string // "requestsSave: owner = @owner", with " #2" for a second one alike
	file       *file
	start, end int
	quote      string // of the literal that it is in; empty for the use of a constant
}

// file is a source file of a package.
type file struct {
	path, text string
	syntax     *ast.File
}

func (f *file) offset(pos token.Pos) int { return int(pos - f.syntax.FileStart) }

// readPackage parses the files in dir that are no tests.
func readPackage(dir string) (files []*file, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), ".go") || strings.HasSuffix(entry.Name(), "_test.go") {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		syntax, err := parser.ParseFile(token.NewFileSet(), path, text, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		files = append(files, &file{path, string(text), syntax})
	}
	return files, err
}

// The predicates are the comparisons of an owner or a deadline, the tests of
// whether a claim, an intent or a plan has come to its end, and those of whether
// a receipt has its place in a feed or may be erased.
const (
	guarded  = `(?:\B@|` + table + `)(?:owner|lease_until|expires_at|due_at)\b`
	operand  = `[@$]?\w+(?:\.\w+|\(\))?(?:::\w+)?`
	operator = `\s*(?:<>|!=|<=|>=|[<>=]|\bIS (?:NOT )?DISTINCT FROM\b)\s*`
	isNull   = `\s+IS (?:NOT )?NULL`
	table    = `(?:\b\w+\.|\b)`
	hasEnded = table + `(?:(?:status|receipt_id|payloads|erased_at|reason)` + isNull + `|state = 'stuck'|state IN \([^()]*\))`
	hasPlace = `NOT ` + table + `copied\b|\(at, id\) <= \(head\.[^()]*\)|\bq\.id = r\.id`
)

var (
	predicate = regexp.MustCompile(strings.Join([]string{
		guarded + operator + operand, operand + operator + guarded, guarded + isNull, hasEnded, hasPlace,
	}, "|"))
	// suspect is what is left of a predicate that the pattern above cannot read.
	suspect    = regexp.MustCompile(guarded + `(?:` + operator + `|\s+(?:NOT|IN|IS|BETWEEN)\b)|[<>]=?\s*` + guarded)
	assignment = regexp.MustCompile(`(?:\bSET|,)\s*\w+ = |^\W+\w+ = CASE`)
	alias      = regexp.MustCompile(`\b\w+\.`)
	brackets   = regexp.MustCompile(`\([^()]*\)`)
	clause     = regexp.MustCompile(`,|\b(?:SELECT|INSERT|UPDATE|DELETE|WITH|WHERE|SET|CASE)\b|^\s*(?:AND|OR)\b`)
)

// findSites lists the predicates in the files' SQL, and each use of a constant
// that is a condition made of them.
func findSites(files []*file) (sites []site, err error) {
	conditions := findConditions(files)
	for _, f := range files {
		for name, node := range declarations(f) {
			seen := map[string]int{}
			add := func(text string, start int, quote string) {
				s := site{name + ": " + alias.ReplaceAllString(strings.Join(strings.Fields(text), " "), ""), f, start, start + len(text), quote}
				if seen[s.name]++; seen[s.name] > 1 {
					s.name += fmt.Sprint(" #", seen[s.name])
				}
				sites = append(sites, s)
			}
			for n := range ast.Preorder(node) {
				if use, ok := n.(*ast.Ident); ok && conditions[use.Name] {
					add(use.Name, f.offset(use.Pos()), "")
				}
				if !isString(n) {
					continue
				}
				start := f.offset(n.Pos())
				literal := f.text[start:f.offset(n.End())]
				spans, unread := predicatesIn(literal)
				if unread != "" {
					return nil, fmt.Errorf("%s: cannot read the predicate around %q: write it as column, operator and one operand", name, unread)
				}
				for _, span := range spans {
					add(literal[span[0]:span[1]], start+span[0], literal[:1])
				}
			}
		}
	}
	slices.SortFunc(sites, func(a, b site) int { return strings.Compare(a.name, b.name) })
	return sites, nil
}

func isString(n ast.Node) bool {
	literal, ok := n.(*ast.BasicLit)
	return ok && literal.Kind == token.STRING
}

func predicatesIn(sql string) (spans [][]int, unread string) {
	blank := func(s string) string { return strings.Repeat("#", len(s)) }
	sql = assignment.ReplaceAllStringFunc(sql, blank)
	return predicate.FindAllStringIndex(sql, -1), suspect.FindString(predicate.ReplaceAllStringFunc(sql, blank))
}

// declarations gives the body of each function and the value of each constant
// and variable at the top level, by name.
func declarations(f *file) func(yield func(string, ast.Node) bool) {
	return func(yield func(string, ast.Node) bool) {
		more := true
		ast.Inspect(f.syntax, func(n ast.Node) bool {
			switch n := n.(type) {
			case *ast.FuncDecl:
				more = more && yield(n.Name.Name, n.Body)
				return false
			case *ast.ValueSpec:
				for i, value := range n.Values {
					more = more && yield(n.Names[i].Name, value)
				}
				return false
			}
			return more
		})
	}
}

// findConditions names the constants that hold a predicate, and are true or false as a whole.
func findConditions(files []*file) map[string]bool {
	conditions := map[string]bool{}
	for known := -1; known < len(conditions); {
		known = len(conditions)
		for _, f := range files {
			for name, value := range declarations(f) {
				if isCondition(value, conditions) {
					conditions[name] = true
				}
			}
		}
	}
	return conditions
}

func isCondition(value ast.Node, conditions map[string]bool) bool {
	sql, usesOne := "", false
	for n := range ast.Preorder(value) {
		switch n := n.(type) {
		case *ast.BasicLit:
			sql += strings.Trim(n.Value, "`\"")
		case *ast.Ident:
			sql, usesOne = sql+"#", usesOne || conditions[n.Name]
		case *ast.BinaryExpr, *ast.CallExpr:
		default:
			return false
		}
	}
	spans, _ := predicatesIn(sql)
	for brackets.MatchString(sql) {
		sql = brackets.ReplaceAllString(sql, "#")
	}
	_, isCall := value.(*ast.CallExpr)
	return (usesOne || len(spans) > 0) && !isCall && !clause.MatchString(sql)
}
