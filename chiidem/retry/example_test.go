package retry_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/chiidem/retry"
)

func Example() {
	var attempts atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Println("attempt with key", r.Header.Get("Idempotency-Key"))
		if attempts.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		w.WriteHeader(http.StatusCreated)
	}))
	defer server.Close()

	client := &http.Client{Transport: retry.New(nil), Timeout: time.Minute}

	req, err := http.NewRequest(http.MethodPost, server.URL+"/refunds", strings.NewReader(`{"cents":1050}`))
	if err != nil {
		log.Panic(err)
	}
	req.Header.Set("Idempotency-Key", retry.Key("refund", "SO-10884")) // or leave it out, for a new UUID
	resp, err := client.Do(req)
	if err != nil {
		log.Panic(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
	// Output:
	// attempt with key refund:SO-10884
	// attempt with key refund:SO-10884
	// 201 Created
}

// An attempt that gets no answer is given up after ten seconds, and tried again.
func ExampleNew() {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("attempt")
		w.WriteHeader(http.StatusBadGateway)
	}))
	defer server.Close()

	base := &http.Transport{ResponseHeaderTimeout: 10 * time.Second}
	client := &http.Client{Transport: retry.New(base, retry.WithAttempts(2), retry.WithBackoff(10*time.Millisecond))}

	resp, err := client.Post(server.URL, "application/json", strings.NewReader(`{}`))
	if err != nil {
		log.Panic(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
	// Output:
	// attempt
	// attempt
	// 502 Bad Gateway
}

func ExampleKey() {
	fmt.Println(retry.Key("shop", "SO-10884", "v7"))
	fmt.Println(retry.Key("a:b", "c"), retry.Key("a", "b:c"))
	// Output:
	// shop:SO-10884:v7
	// a%3Ab:c a:b%3Ac
}

// For an API that takes only UUIDs, hash the key into one.
func ExampleKey_uuid() {
	fmt.Println(uuid.NewSHA1(uuid.NameSpaceURL, []byte(retry.Key("shop", "SO-10884", "v7"))))
	// Output: d0053a9e-39ba-5ea5-88cf-0807387ce685
}
