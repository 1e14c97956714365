// Install is the last step of scripts/install-test.sh. It runs the README's
// quick start and an installed ledgerctl on a private PostgreSQL, and fails
// unless a retry is replayed and ledgerctl knows of it.
//
//	install QUICKSTART LEDGERCTL
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger/localpg"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: install QUICKSTART LEDGERCTL")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(quickStart, ledgerctl string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()

	pg, err := localpg.Start(ctx, "")
	if err != nil {
		return err
	}
	defer pg.Close()
	dsn, err := suggestedDSN(ctx, quickStart, pg.DSN())
	if err != nil {
		return err
	}
	addr, err := freeAddress()
	if err != nil {
		return err
	}
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.CommandContext(ctx, program, args...)
		cmd.Env, cmd.Stderr = append(os.Environ(), "DATABASE_URL="+dsn, "ADDR="+addr), os.Stderr
		return cmd
	}

	shop := command(quickStart)
	if err := shop.Start(); err != nil {
		return err
	}
	serving, ended := context.WithCancelCause(context.Background())
	go func() { ended(errors.Join(errors.New("the quick start ended"), shop.Wait())) }()
	defer func() {
		cancel()
		<-serving.Done()
	}()
	if err := checkShop(serving, "http://"+addr); err != nil {
		return err
	}

	story, err := command(ledgerctl, "show", "--tenant", "global", "first").Output()
	if err != nil || !strings.Contains(string(story), "/orders") {
		return errors.Join(fmt.Errorf("ledgerctl does not show the request:\n%s", story), err)
	}

	if err := shop.Process.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	if <-serving.Done(); !shop.ProcessState.Success() {
		return fmt.Errorf("the quick start did not shut down cleanly: %v", shop.ProcessState)
	}
	return nil
}

// suggestedDSN returns the URL that the quick start suggests when it has none,
// with the private server's names in place of its own.
func suggestedDSN(ctx context.Context, quickStart, private string) (string, error) {
	cmd := exec.CommandContext(ctx, quickStart)
	cmd.Env = append(os.Environ(), "DATABASE_URL=")
	said, err := cmd.CombinedOutput()
	suggested := regexp.MustCompile(`DATABASE_URL.* (postgres://\S+)`).FindSubmatch(said)
	if err == nil || suggested == nil {
		return "", fmt.Errorf("without DATABASE_URL, the quick start does not say what it needs:\n%s", said)
	}
	dsn, err := url.Parse(string(suggested[1]))
	if err != nil {
		return "", err
	}
	server, err := pq.NewConfig(private)
	if err != nil {
		return "", err
	}
	query := dsn.Query()
	query.Set("host", server.Host) // a socket's folder
	dsn.User, dsn.Host, dsn.Path, dsn.RawQuery = url.User(server.User), "", "/"+server.Database, query.Encode()
	return dsn.String(), nil
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

func checkShop(ctx context.Context, base string) error {
	receipts, err := send(ctx, http.MethodGet, base+"/receipts", "")
	for errors.Is(err, syscall.ECONNREFUSED) {
		time.Sleep(20 * time.Millisecond)
		receipts, err = send(ctx, http.MethodGet, base+"/receipts", "")
	}
	if err != nil {
		return err
	}
	if receipts.status != http.StatusOK {
		return fmt.Errorf("GET /receipts: %+v", receipts)
	}

	var orders [3]answer
	for i, key := range []string{"first", "first", "second"} {
		if orders[i], err = send(ctx, http.MethodPost, base+"/orders", key); err != nil {
			return err
		}
	}
	first, retry, second := orders[0], orders[1], orders[2]
	switch {
	case first.status != http.StatusCreated || first.replayed:
		return fmt.Errorf("the first order was not created: %+v", first)
	case retry != answer{first.status, first.body, true}:
		return fmt.Errorf("the retry is not a replay of %+v: %+v", first, retry)
	case second.status != http.StatusCreated || second.body == first.body:
		return fmt.Errorf("another key did not make another order: %+v", second)
	}
	return nil
}

type answer struct {
	status   int
	body     string
	replayed bool
}

func send(ctx context.Context, method, url, key string) (answer, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return answer{}, err
	}
	if key != "" {
		request.Header.Set("Idempotency-Key", key)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return answer{response.StatusCode, string(body), response.Header.Get("Idempotency-Replayed") == "true"}, err
}
