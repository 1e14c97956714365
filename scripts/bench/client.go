package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"

	"github.com/google/uuid"
)

// client speaks just enough HTTP/1.1 on one connection. It shares the cores
// with what it measures, so it must cost little.
type client struct {
	conn    net.Conn
	reader  *bufio.Reader
	request []byte
}

// post sends w's request number n, and fails on any answer but the expected.
func (c *client) post(w *work, n uint64) error {
	if w.keys > 0 {
		n %= w.keys
	}
	b := append(append(append(c.request[:0], "POST "...), w.path...), " HTTP/1.1\r\nHost: bench\r\nTenant: tenant-"...)
	b = strconv.AppendUint(b, n%max(w.tenants, 1), 10)
	if w.header != "" {
		b = append(append(append(append(b, "\r\n"...), w.header...), ": "...), key(w.series, n)...)
	}
	b = strconv.AppendInt(append(b, "\r\nContent-Type: application/json\r\nContent-Length: "...), int64(len(orderJSON)), 10)
	c.request = append(append(b, "\r\n\r\n"...), orderJSON...)
	if _, err := c.conn.Write(c.request); err != nil {
		return err
	}

	status, length, replayed, err := c.readHead()
	if err != nil {
		return err
	}
	body, err := c.reader.Peek(length)
	if err != nil {
		return err
	}
	right := !w.large && string(body) == createdJSON || w.large && bytes.Equal(body, largeJSON)
	if status != 201 || !right || replayed != w.replays {
		return fmt.Errorf("POST %s: status %d, replayed %t, body %.300q", w.path, status, replayed, body)
	}
	_, err = c.reader.Discard(length)
	return err
}

func (c *client) readHead() (status, length int, replayed bool, err error) {
	for err == nil {
		var line []byte
		line, err = c.reader.ReadSlice('\n')
		name, value, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
		switch string(name) {
		case "":
			return status, length, replayed, err
		case "HTTP/1.1":
			status, err = strconv.Atoi(string(value[:min(3, len(value))]))
		case "Content-Length:":
			length, err = strconv.Atoi(string(value))
		case "Idempotency-Replayed:":
			replayed = true
		}
	}
	return 0, 0, false, err
}

// key is as scattered as the random UUIDs that clients send, but repeatable.
func key(series, n uint64) string {
	var id uuid.UUID
	source := rand.NewPCG(series, n)
	binary.BigEndian.PutUint64(id[:], source.Uint64())
	binary.BigEndian.PutUint64(id[8:], source.Uint64())
	return id.String()
}
