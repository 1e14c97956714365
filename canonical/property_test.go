package canonical_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"mime/multipart"
	"net/url"
	"strings"
	"testing"
	"unicode/utf16"
)

// A speller writes random JSON. One source picks the value and another how it
// is spelled, so equal value seeds give equal values.
type speller struct{ value, style *rand.Rand }

func spell(value, style uint64) []byte {
	return []byte(speller{rand.New(rand.NewPCG(value, 0)), rand.New(rand.NewPCG(value, style))}.json(0))
}

func (s speller) json(depth int) string {
	switch kind := s.value.IntN(7); {
	case depth == 0 || depth < 4 && kind < 2:
		members := make([]string, s.value.IntN(24>>depth))
		for i := range members {
			members[i] = s.string(s.text()+string(rune('a'+i))) + s.space() + ":" + s.space() + s.json(depth+1)
		}
		s.style.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
		return "{" + s.join(members) + "}"
	case depth < 4 && kind == 2:
		items := make([]string, s.value.IntN(4))
		for i := range items {
			items[i] = s.json(depth + 1)
		}
		return "[" + s.join(items) + "]"
	case kind == 3:
		return s.string(s.text() + s.text())
	case kind == 4:
		return []string{"true", "false", "null"}[s.value.IntN(3)]
	}
	digits, exponent, shift := 1+s.value.IntN(2000), s.value.IntN(60)-30, s.style.IntN(25)
	zeros := strings.Repeat("0", shift)
	if s.style.IntN(2) == 0 {
		return fmt.Sprintf("%d%se%d", digits, zeros, exponent-shift)
	}
	return fmt.Sprintf("0.%s%04dE%+d", zeros, digits, exponent+shift+4)
}

func (s speller) text() string {
	return []string{"", "", "a", "a ", "long prefix", "\"", "\\", "\n", "\x00", "é", "\ufb33", "\ufffd", "😀"}[s.value.IntN(13)]
}

func (s speller) string(text string) string {
	b := []byte{'"'}
	for _, r := range text {
		if s.style.IntN(8) > 0 {
			b = append(b, strings.TrimSuffix(oracleString(string(r))[1:], `"`)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			b = fmt.Appendf(b, `\u%04X`, unit)
		}
	}
	return string(b) + `"`
}

func (s speller) join(items []string) string {
	return s.space() + strings.Join(items, s.space()+","+s.space()) + s.space()
}

func (s speller) space() string { return []string{"", "", " ", "\r\n\t"}[s.style.IntN(4)] }

func TestEverySpellingOfAValueHasOneForm(t *testing.T) {
	for seed := range uint64(200) {
		a, b := agreeWithOracle(t, spell(seed, 1)), agreeWithOracle(t, spell(seed, 2))
		if a == nil || !bytes.Equal(a, b) {
			t.Fatalf("seed %d: %s and %s", seed, a, b)
		}
	}
}

func TestDamagedJSONIsJudgedLikeTheOracle(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	for seed := range uint64(500) {
		src := spell(seed, 1)
		src[rng.IntN(len(src))] = byte(rng.IntN(256))
		agreeWithOracle(t, src)
		agreeWithOracle(t, src[:rng.IntN(len(src))])
	}
}

// Thousands of names take another sort than a few do, and another again once escaped.
func TestManyNamesSortLikeAFew(t *testing.T) {
	rng := rand.New(rand.NewPCG(9, 10))
	letters := []string{"a", "!", " ", "é", "\ue000", "\ufb33", "😀"}
	for _, prefix := range []string{"", "\n", strings.Repeat("p", 100)} {
		var members, fields []string
		form := url.Values{}
		for i := range 3000 {
			name, value := prefix, fmt.Sprint(i)
			for range rng.IntN(6) {
				name += letters[rng.IntN(len(letters))]
			}
			if !form.Has(name) {
				members = append(members, oracleString(name)+":"+value)
			}
			form.Add(name, value)
			fields = append(fields, strings.ReplaceAll(name, " ", "+")+"="+value)
		}
		if agreeWithOracle(t, []byte("{"+strings.Join(members, ",")+"}")) == nil {
			t.Errorf("prefix %q: object refused", prefix)
		}
		if !matches(post(formType, strings.Join(fields, "&")), post(formType, form.Encode())) {
			t.Errorf("prefix %q: the form built again does not match", prefix)
		}
	}
}

func TestIgnoringEqualsDeleting(t *testing.T) {
	for seed := range uint64(200) {
		src := spell(seed, 1)
		dec := json.NewDecoder(bytes.NewReader(src))
		dec.UseNumber()
		var value any
		if err := dec.Decode(&value); err != nil {
			t.Fatal(err)
		}
		paths := []string{"a", "😀b", "b.a", "c.a", "c.b", "d.a.a", "ae.b"}
		for _, path := range paths {
			deletePath(value, path)
		}
		rest, err := json.Marshal(value)
		if err != nil {
			t.Fatal(err)
		}
		wantJSONDigest(t, ignoring(string(src), paths...), oracle(rest))
	}
}

func deletePath(value any, path string) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			deletePath(item, path)
		}
	case map[string]any:
		if name, rest, nested := strings.Cut(path, "."); nested {
			deletePath(value[name], rest)
		} else {
			delete(value, name)
		}
	}
}

func TestAFormBuiltAgainMatches(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	build := func() (contentType, body string) {
		var b strings.Builder
		w := multipart.NewWriter(&b)
		for _, i := range rng.Perm(6) {
			file, err := w.CreateFormFile(fmt.Sprint("file", i), `the "final" one.txt`)
			if err != nil {
				t.Fatal(err)
			}
			_, _ = fmt.Fprint(file, strings.Repeat("line\r\n", i*1000))
			_ = w.WriteField(fmt.Sprint("field", i), "x") // a strings.Builder takes everything
		}
		_ = w.Close()
		return w.FormDataContentType(), b.String()
	}
	for range 20 {
		if !matches(post(build()), post(build())) {
			t.Fatal("no match")
		}
	}
}
