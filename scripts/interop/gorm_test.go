package interop_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

type order struct {
	ID   int64
	Item string
}

func gormIn(ctx context.Context, orm *gorm.DB, tx *sqlx.Tx) *gorm.DB {
	session := orm.WithContext(ctx)
	session.Statement.ConnPool = tx.Tx
	return session
}

func openGORM(t *testing.T, driver string) (*ledger.Ledger, *sqlx.DB, *gorm.DB) {
	t.Helper()
	led, db := openShop(t, driver, sql.Open)
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db.DB}), &gorm.Config{Logger: logger.Discard})
	must(t, err)
	return led, db, orm
}

func TestGORMWritesThroughTheRequestsTransaction(t *testing.T) {
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			led, db, orm := openGORM(t, driver)
			r := chi.NewRouter()
			r.Use(chiidem.Middleware(led, chiidem.SingleTenant, chiidem.WithTransaction()))
			r.Post("/{ending}", func(w http.ResponseWriter, r *http.Request) {
				ctx, before := r.Context(), items(t, db)
				session, made := gormIn(ctx, orm, chiidem.Tx(ctx)), order{Item: "tea"}
				must(t, session.Create(&made).Error)
				undone := errors.New("undone")
				want(t, "a Transaction of GORM's is a savepoint", session.Transaction(func(tx *gorm.DB) error {
					must(t, tx.Create(&order{Item: "undone"}).Error)
					return undone
				}), undone)
				_, err := led.Apply(ctx, ledger.Action{Tenant: "global", Key: "gift", Name: "gift"}, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
					return nil, gormIn(ctx, orm, tx).Create(&order{Item: "gift"}).Error
				})
				must(t, err)
				want(t, "what others see meanwhile", items(t, db), before)

				switch chi.URLParam(r, "ending") {
				case "refuse":
					w.WriteHeader(http.StatusUnprocessableEntity)
				case "fail":
					w.WriteHeader(http.StatusInternalServerError)
				case "rollback":
					chiidem.Rollback(ctx)
				}
				fmt.Fprint(w, "order ", made.ID)
			})

			for path, status := range map[string]int{"/refuse": 422, "/fail": 500, "/rollback": 200} {
				want(t, path, post(r, path, path).Code, status)
				want(t, "orders after "+path, items(t, db), "")
			}
			first := post(r, "/commit", "k")
			want(t, "a success", first.Code, 200)
			want(t, "its replay", post(r, "/commit", "k").Body.String(), first.Body.String())
			want(t, "orders", items(t, db), "tea gift")
			want(t, "another key", post(r, "/commit", "other").Code, 200)
			want(t, "orders, with one gift", items(t, db), "tea gift tea")
			want(t, "the shared handle is in no transaction", orm.Create(&order{Item: "apart"}).Error, nil)
		})
	}
}

func TestThePageShowsTheGORMSessionThatIsTested(t *testing.T) {
	declaration := func(path string) string {
		text, err := os.ReadFile(path)
		must(t, err)
		_, code, _ := strings.Cut(strings.ReplaceAll(string(text), "\r", ""), "\nfunc gormIn(")
		code, _, found := strings.Cut(code, "\n}\n")
		want(t, path+" has gormIn", found, true)
		return code
	}
	want(t, "gormIn", declaration("../../docs/header-layer.md"), declaration("gorm_test.go"))
}
