// Package seal encrypts what the ledger stores, with AES-256-GCM. A sealed value is
//
//	format (1 byte) | key ID (8) | salt (16) | nonce (12) | ciphertext | tag (16)
//
// Each value has a key of its own, derived from its salt, because with random
// nonces one key may seal only 2^32 of them. Stored values are in this form, so
// it never changes.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// KeySize is the length of a key in bytes.
const KeySize = 32

const (
	format     = 1
	idEnd      = 1 + 8
	prefixSize = idEnd + 16
	overhead   = prefixSize + 12 + 16
)

// Key is a secret, and the ID by which a sealed value names it.
type Key struct {
	id     [idEnd - 1]byte
	secret *[KeySize]byte // a pointer, so that printing a ledger does not show it
}

// NewKey returns the key of secret. Its ID is the start of the secret's SHA-256,
// which an operator can work out.
func NewKey(secret [KeySize]byte) Key {
	sum := sha256.Sum256(secret[:])
	return Key{id: [idEnd - 1]byte(sum[:]), secret: &secret}
}

// Keys are a ledger's keys. The first seals, and any opens.
type Keys []Key

// Seal encrypts parts as one value, which opens only under the same identity.
func (keys Keys) Seal(identity []byte, parts ...[]byte) []byte {
	size := overhead
	for _, part := range parts {
		size += len(part)
	}
	sealed := make([]byte, prefixSize, size)
	sealed[0] = format
	copy(sealed[1:], keys[0].id[:])
	_, _ = rand.Read(sealed[idEnd:]) // never fails
	for _, part := range parts {
		sealed = append(sealed, part...)
	}
	prefix, plain := sealed[:prefixSize], sealed[prefixSize:]
	return keys[0].derive(prefix).Seal(prefix, nil, plain, identity)
}

var errDamaged = errors.New("it is damaged, or belongs to another record")

// Open returns what was sealed, in memory of its own. Its error says why not.
func (keys Keys) Open(identity, sealed []byte) ([]byte, error) {
	if len(sealed) < overhead || sealed[0] != format {
		return nil, errDamaged
	}
	i := slices.IndexFunc(keys, func(k Key) bool { return string(k.id[:]) == string(sealed[1:idEnd]) })
	if i < 0 {
		return nil, fmt.Errorf("it needs the key %s, and WithEncryption was given %s", KeyID(sealed), keys)
	}
	plain, err := keys[i].derive(sealed[:prefixSize]).Open(nil, nil, sealed[prefixSize:], identity)
	if err != nil {
		return nil, errDamaged
	}
	return plain, nil
}

// derive returns the cipher of the value that starts with prefix.
func (k *Key) derive(prefix []byte) cipher.AEAD {
	own := must(hkdf.Expand(sha256.New, k.secret[:], "chiidem seal"+string(prefix), KeySize))
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(own))))
}

// must is for functions that refuse only a wrong size, which is fixed here.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// String lists the keys' IDs.
func (keys Keys) String() string {
	if len(keys) == 0 {
		return "none"
	}
	ids := make([]string, len(keys))
	for i, k := range keys {
		ids[i] = hex.EncodeToString(k.id[:])
	}
	return strings.Join(ids, ", ")
}

// KeyID names the key of a sealed value, of which it needs only the start. It is
// empty for anything else.
func KeyID(sealed []byte) string {
	if len(sealed) < idEnd || sealed[0] != format {
		return ""
	}
	return hex.EncodeToString(sealed[1:idEnd])
}
