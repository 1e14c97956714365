// Package cards is a client for a card processor, and a stand-in for that processor.
package cards

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// ErrDeclined means that the processor certainly charged nothing.
var ErrDeclined = errors.New("the card was declined")

// Charge is money to take. The processor takes it once for each Key.
type Charge struct {
	Key      string `json:"key"`
	Customer string `json:"customer"`
	Cents    int64  `json:"cents"`
}

// Charged is the processor's record of a charge.
type Charged struct {
	ChargeID int64 `json:"charge_id"`
}

// Client talks to the processor at URL.
type Client struct{ URL string }

// Charge makes the charge, or finds the one that was made with its key.
func (c Client) Charge(ctx context.Context, charge Charge) (charged Charged, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	body, _ := json.Marshal(charge) // strings and numbers always encode
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.URL+"/charges", bytes.NewReader(body))
	if err != nil {
		return charged, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return charged, err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusPaymentRequired {
		return charged, ErrDeclined
	} else if resp.StatusCode != http.StatusOK {
		return charged, fmt.Errorf("the card processor answered %s", resp.Status)
	}
	err = json.NewDecoder(resp.Body).Decode(&charged)
	return charged, err
}

// StandIn plays the processor: each key becomes a row of shop_charges. Two
// customers make it misbehave: "broke" is declined, and "stall" is charged, but
// the first request for that gets no answer.
func StandIn(db *sql.DB) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var c Charge
		body, err := io.ReadAll(r.Body)
		if err != nil || json.Unmarshal(body, &c) != nil || c.Customer == "broke" {
			w.WriteHeader(http.StatusPaymentRequired)
			return
		}
		var charged Charged
		var requests int
		err = db.QueryRow(`
			INSERT INTO shop_charges AS c (key, customer, cents) VALUES ($1, $2, $3)
			ON CONFLICT (key) DO UPDATE SET requests = c.requests + 1
			RETURNING id, requests`, c.Key, c.Customer, c.Cents).Scan(&charged.ChargeID, &requests)
		switch {
		case err != nil:
			w.WriteHeader(http.StatusInternalServerError)
		case c.Customer == "stall" && requests == 1:
			<-r.Context().Done()
		default:
			_ = json.NewEncoder(w).Encode(charged) // only a client that has left can fail it
		}
	}
}
