package mail

import (
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"time"
)

// StandIn plays a mail service on loopback. It has no defence against
// duplicates: each message becomes a row of shop_sent_mail. Two recipients make
// it misbehave: "slow" gets the mail but the sender no answer, and "bounce" is
// refused.
type StandIn struct {
	URL    string
	db     *sql.DB
	server *http.Server
}

// StartStandIn starts the service on a free port, with the routes that mux has already.
func StartStandIn(db *sql.DB, mux *http.ServeMux) (*StandIn, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &StandIn{"http://" + listener.Addr().String(), db, &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}}
	mux.HandleFunc("POST /messages", s.send)
	mux.HandleFunc("GET /messages/{reference}", s.find)
	go func() { _ = s.server.Serve(listener) }() // until Close
	return s, nil
}

// Close stops the service.
func (s *StandIn) Close() error { return s.server.Close() }

func (s *StandIn) send(w http.ResponseWriter, r *http.Request) {
	var m Message
	body, err := io.ReadAll(r.Body)
	if err != nil || json.Unmarshal(body, &m) != nil || m.To == "bounce" {
		w.WriteHeader(http.StatusUnprocessableEntity)
		return
	}
	// Without the request's context: a sender that hangs up does not stop its mail.
	var sent Sent
	err = s.db.QueryRow(`INSERT INTO shop_sent_mail (reference, recipient, body) VALUES ($1, $2, $3) RETURNING id`,
		m.Reference, m.To, m.Body).Scan(&sent.MessageID)
	if m.To == "slow" {
		<-r.Context().Done()
		return
	}
	reply(w, sent, err)
}

func (s *StandIn) find(w http.ResponseWriter, r *http.Request) {
	var sent Sent
	err := s.db.QueryRow(`SELECT id FROM shop_sent_mail WHERE reference = $1`, r.PathValue("reference")).Scan(&sent.MessageID)
	reply(w, sent, err)
}

func reply(w http.ResponseWriter, sent Sent, err error) {
	switch {
	case errors.Is(err, sql.ErrNoRows):
		w.WriteHeader(http.StatusNotFound)
	case err != nil:
		w.WriteHeader(http.StatusInternalServerError)
	default:
		_ = json.NewEncoder(w).Encode(sent) // only a client that has left can fail it
	}
}
