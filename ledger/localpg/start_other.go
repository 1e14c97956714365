//go:build !unix

package localpg

import (
	"context"
	"errors"
)

func start(context.Context, string) (*Server, error) {
	return nil, errors.New("it needs a Unix system: connect to a server of your own instead")
}
