// Package mail is a client for a mail service, and a stand-in for that service.
package mail

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

const timeout = 3 * time.Second

// ErrRefused means that the service certainly sent nothing.
var ErrRefused = errors.New("the mail service refused the message")

// Message is a mail to send. Reference lets the sender find it again.
type Message struct {
	Reference string `json:"reference"`
	To        string `json:"to"`
	Body      string `json:"body"`
}

// Sent is the service's record of a message.
type Sent struct {
	MessageID int64 `json:"message_id"`
}

// Client talks to the mail service at URL.
type Client struct{ URL string }

// Send sends m, each time that it is called.
func (c Client) Send(ctx context.Context, m Message) (Sent, error) {
	body, err := json.Marshal(m)
	if err != nil {
		return Sent{}, err
	}
	return c.do(ctx, http.MethodPost, "/messages", body)
}

// Find returns the message that was sent with reference, or an error.
func (c Client) Find(ctx context.Context, reference string) (Sent, error) {
	return c.do(ctx, http.MethodGet, "/messages/"+url.PathEscape(reference), nil)
}

func (c Client) do(ctx context.Context, method, path string, body []byte) (sent Sent, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, c.URL+path, bytes.NewReader(body))
	if err != nil {
		return sent, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return sent, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
		err = json.NewDecoder(resp.Body).Decode(&sent)
	case http.StatusUnprocessableEntity:
		err = ErrRefused
	default:
		err = fmt.Errorf("the mail service answered %s", resp.Status)
	}
	return sent, err
}
