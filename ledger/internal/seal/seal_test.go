package seal

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
)

var (
	first, second = NewKey([KeySize]byte{1}), NewKey([KeySize]byte{2})
	identity      = []byte("record")
)

func TestNoChangeToASealedValueGoesUnnoticed(t *testing.T) {
	keys := Keys{first, second}
	sealed := keys.Seal(identity, []byte("head"), nil, []byte("tail"))
	if plain, err := keys.Open(identity, sealed); string(plain) != "headtail" || err != nil {
		t.Fatalf("opened as %q, %v", plain, err)
	}
	changed := [][]byte{append(slices.Clone(sealed), 0), slices.Concat(sealed[:1], second.id[:], sealed[idEnd:])}
	for bit := range 8 * len(sealed) {
		flipped := slices.Clone(sealed)
		flipped[bit/8] ^= 1 << (bit % 8)
		changed = append(changed, flipped, sealed[:bit/8])
	}
	for _, value := range changed {
		if plain, err := keys.Open(identity, value); err == nil {
			t.Errorf("%x opened as %q", value, plain)
		}
	}
	if plain, err := keys.Open([]byte("another"), sealed); err == nil {
		t.Errorf("opened under another identity, as %q", plain)
	}
}

func TestEachValueHasAKeyOfItsOwn(t *testing.T) {
	keys := Keys{first}
	one, other := keys.Seal(identity, []byte("same")), keys.Seal(identity, []byte("same"))
	if _, err := first.derive(one[:prefixSize]).Open(nil, nil, other[prefixSize:], identity); err == nil {
		t.Error("the key of one value opens another")
	}
}

func TestOnlyTheIDsOfKeysAreShown(t *testing.T) {
	secret := bytes.Repeat([]byte{201}, KeySize)
	keys := Keys{NewKey([KeySize]byte(secret)), second}
	_, err := keys.Open(identity, Keys{first}.Seal(identity))
	want := fmt.Sprintf("it needs the key %x, and WithEncryption was given %x, %x", first.id, keys[0].id, second.id)
	if err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
	if printed := fmt.Sprintf("%+v", struct{ keys Keys }{keys}); strings.Contains(printed, "201 201") || strings.Contains(printed, hex.EncodeToString(secret)) {
		t.Errorf("the secret is in %s", printed)
	}
}
