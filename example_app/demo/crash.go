package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/chiidem/idempotency/example_app/internal/shop"
	"github.com/chiidem/idempotency/ledger"
)

// childVariable holds the DSN in a process that was started to be killed.
const childVariable = "CHIIDEM_DEMO_CHILD"

// serveIfChild never returns in such a process. It prints its URL, and ends with its parent.
func serveIfChild() {
	dsn := os.Getenv(childVariable)
	if dsn == "" {
		return
	}
	s, err := shop.Open(context.Background(), dsn, ledger.WithLease(3*time.Second)) // the default would make a long pause
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
	fmt.Println(httptest.NewServer(s.Routes()).URL)
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

// crash has a shop of its own take an order, and kills it in the middle of the charge.
func (s *story) crash(ctx context.Context, dsn string) (order string, err error) {
	fmt.Fprintln(s.out, "\n5. A process that is killed")
	program, err := os.Executable()
	if err != nil {
		return "", err
	}
	ctx, kill := context.WithTimeout(ctx, time.Minute)
	defer kill()
	child := exec.CommandContext(ctx, program)
	child.Env, child.Stderr = append(os.Environ(), childVariable+"="+dsn), os.Stderr
	if _, err := child.StdinPipe(); err != nil {
		return "", err
	}
	output, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return "", err
	}
	defer func() {
		kill()
		_ = child.Wait() // it can only say that the child was killed
	}()
	url := bufio.NewScanner(output)
	url.Scan()
	if order, err = newClient(url.Text()).place(ctx, "stall"); err != nil {
		return "", err
	}
	for charged := false; !charged; time.Sleep(10 * time.Millisecond) {
		if err := s.db.GetContext(ctx, &charged, `SELECT EXISTS (SELECT FROM shop_charges WHERE customer = 'stall')`); err != nil {
			return "", err
		}
	}
	s.say("Order %s commits together with a plan: charge the card, then send a mail.", order)
	s.say("The card is charged, and the shop gets SIGKILL before it hears so.")
	return order, nil
}

// aftermath only watches: no client asks for the order again.
func (s *story) aftermath(ctx context.Context, order string) error {
	s.say("Nobody retries. Another shop starts, and takes the plan over when its lease ends.\n")
	state, err := s.shop.awaitCheckout(ctx, order)
	if err != nil {
		return err
	}
	r, err := s.shop.do(ctx, http.MethodGet, "/receipts?plan_id=order:"+order, "")
	if err != nil {
		return err
	}
	slices.Reverse(r.Data)
	s.list(r.Data)
	var charges, mails int
	err = s.db.QueryRowContext(ctx, `SELECT (SELECT count(*) FROM shop_charges WHERE customer = 'stall'),
		(SELECT count(*) FROM shop_sent_mail WHERE recipient = 'stall')`).Scan(&charges, &mails)
	if err == nil {
		s.say("The plan is %s. Charges to the card: %d. Mails to the customer: %d.", state, charges, mails)
	}
	return err
}
