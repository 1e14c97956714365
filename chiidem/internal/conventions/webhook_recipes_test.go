package conventions_test

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func webhooks(led *ledger.Ledger, secret []byte, effect func(context.Context, *sqlx.Tx, []byte) error) http.Handler {
	keyedBy := func(key func(*http.Request, []byte) (string, error)) func(http.Handler) http.Handler {
		return chiidem.Middleware(led, chiidem.SingleTenant, chiidem.WithKeyFunc(key), chiidem.WithKeyRequired(),
			chiidem.WithMismatch(chiidem.MismatchReplay), chiidem.WithWait(5*time.Second))
	}
	r := chi.NewRouter()
	r.Use(middleware.RequestSize(1<<20), signedWith(secret))
	r.With(keyedBy(idInBody)).Post("/hooks/warehouse", once(led, "warehouse", effect))
	r.With(keyedBy(webhookID)).Post("/hooks/billing", once(led, "billing", effect))
	return r
}

func once(led *ledger.Ledger, sender string, effect func(context.Context, *sqlx.Tx, []byte) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err == nil {
			action := ledger.Action{Tenant: chiidem.SingleTenant(r), Key: sender + ":" + chiidem.Key(r.Context()), Name: sender}
			_, err = led.Apply(r.Context(), action, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
				return nil, effect(ctx, tx, body)
			})
		}
		if err != nil {
			chiidem.WriteError(w, r, err)
			return
		}
		w.WriteHeader(http.StatusNoContent) // for APPLIED and DEDUP alike
	}
}

func idInBody(_ *http.Request, body []byte) (string, error) {
	var event struct{ ID string }
	if json.Unmarshal(body, &event) != nil {
		return "", errors.New("the body must be JSON, with its id as a string")
	}
	return event.ID, nil
}

func webhookID(r *http.Request, _ []byte) (string, error) { return r.Header.Get("Webhook-Id"), nil }

func signedWith(secret []byte) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, err := io.ReadAll(r.Body)
			if err != nil || !isSigned(secret, r.Header, body) {
				http.Error(w, "The signature is not valid.", http.StatusUnauthorized)
				return
			}
			r.Body = io.NopCloser(bytes.NewReader(body))
			next.ServeHTTP(w, r)
		})
	}
}

func isSigned(secret []byte, header http.Header, body []byte) bool {
	sent, err := strconv.ParseInt(header.Get("Webhook-Timestamp"), 10, 64)
	if err != nil || len(secret) == 0 || time.Since(time.Unix(sent, 0)).Abs() > 5*time.Minute {
		return false
	}
	mac := hmac.New(sha256.New, secret)
	fmt.Fprintf(mac, "%s.%d.%s", header.Get("Webhook-Id"), sent, body)
	want := []byte("v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	return slices.ContainsFunc(strings.Fields(header.Get("Webhook-Signature")), func(got string) bool {
		return hmac.Equal([]byte(got), want)
	})
}
