package main

import (
	"fmt"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// inert spells out whatever a terminal would obey or hide: controls, line
// breaks and format characters such as the bidi overrides. The spelling is
// JSON's, so compact JSON keeps its value.
func inert(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, isActive) {
		return s
	}
	var b strings.Builder
	for _, r := range s {
		switch {
		case r == '\n':
			b.WriteString(`\n`)
		case r == '\t':
			b.WriteString(`\t`)
		case isActive(r):
			for _, unit := range utf16.AppendRune(nil, r) {
				fmt.Fprintf(&b, `\u%04x`, unit)
			}
		default:
			b.WriteRune(r)
		}
	}
	return b.String()
}

// isActive spares the two joiners, which are part of Persian and of emoji.
func isActive(r rune) bool {
	if r < utf8.RuneSelf {
		return unicode.IsControl(r)
	}
	return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) && !unicode.Is(unicode.Join_Control, r)
}

// Where the list separator is a semicolon, a spreadsheet begins a cell there
// too, whatever the quotes say. Some read the full-width signs as formulas.
var formula = regexp.MustCompile(`(^|;)([\pZ"]*[=+\-@＝＋－＠])`)

// spreadsheetText puts an apostrophe before whatever could begin a formula.
func spreadsheetText(s string) string {
	s = inert(s)
	if first, _ := utf8.DecodeRuneInString(s); (unicode.IsLetter(first) || unicode.IsDigit(first)) && !strings.Contains(s, ";") {
		return s // nearly every cell, and much quicker
	}
	return formula.ReplaceAllString(s, "$1'$2")
}

// width estimates the columns that s takes on a terminal.
func width(s string) (columns int) {
	for _, r := range s {
		switch {
		case r < utf8.RuneSelf:
			columns++
		case unicode.In(r, unicode.Mn, unicode.Me, unicode.Join_Control):
		case unicode.In(r, unicode.Han, unicode.Hangul, unicode.Hiragana, unicode.Katakana),
			r >= '！' && r <= '～', r >= 0x1f300 && r <= 0x1faff: // full-width forms, emoji
			columns += 2
		default:
			columns++
		}
	}
	return columns
}

func clip(s string, characters int) string {
	if head := fmt.Sprintf("%.*s", characters, s); len(head) < len(s) {
		return head + "…"
	}
	return s
}

// moment is a time for people, and instant one for programs.
func moment(t time.Time) string  { return t.UTC().Format("2006-01-02T15:04:05.000Z") }
func instant(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

func plural[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func size(bytes int64) string {
	value, unit := float64(bytes)/1024, 0
	units := []string{"KiB", "MiB", "GiB", "TiB"}
	for ; value >= 1024 && unit < len(units)-1; unit++ {
		value /= 1024
	}
	return fmt.Sprintf("%.1f %s", value, units[unit])
}
