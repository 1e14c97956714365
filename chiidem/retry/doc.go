// Package retry is the client's half of an idempotent API: a transport that
// gives each request one key, and sends it again until it has an answer.
//
//	client := &http.Client{Transport: retry.New(nil), Timeout: time.Minute}
//	resp, err := client.Post(url, "application/json", body)
//
// A new key covers one call. To cover a restart of the client too, derive the
// key from what the operation is:
//
//	req.Header.Set("Idempotency-Key", retry.Key("shop", "SO-10884", "v7"))
//
// Use it only with servers that honour the key: any other runs every attempt.
package retry
