package main

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
)

// The parts of OpenAPI that these tests read.
type (
	spec struct {
		Paths      map[string]map[string]operation
		Components struct {
			Schemas   map[string]schema
			Responses map[string]message
		}
	}
	operation struct {
		Parameters []struct {
			Name, In string
			Example  json.RawMessage
		}
		RequestBody message
		Responses   map[string]message
	}
	message struct {
		Ref     string `json:"$ref"`
		Content map[string]struct{ Schema schema }
	}
	schema struct {
		Ref        string `json:"$ref"`
		Type       string
		Nullable   bool
		Required   []string
		Properties map[string]schema
		Items      *schema
		Example    json.RawMessage
	}
)

func readSpec(t *testing.T) *spec {
	t.Helper()
	text, err := os.ReadFile("openapi.json")
	if err != nil {
		t.Fatal(err)
	}
	return decode[*spec](t, text)
}

func (s *spec) operations() (all []string) {
	for route, methods := range s.Paths {
		for method := range methods {
			all = append(all, strings.ToUpper(method)+" "+route)
		}
	}
	slices.Sort(all)
	return all
}

func (s *spec) resolve(sc schema) schema {
	if sc.Ref != "" {
		return s.Components.Schemas[path.Base(sc.Ref)]
	}
	return sc
}

// check holds a value against its schema, which must name each of its members.
func (s *spec) check(t *testing.T, where string, sc schema, value json.RawMessage) {
	t.Helper()
	sc = s.resolve(sc)
	starts := map[string]string{"object": "{", "array": "[", "string": `"`, "boolean": "tf", "integer": "0123456789"}
	switch {
	case string(value) == "null" && sc.Nullable:
	case !strings.Contains(starts[sc.Type], string(value[0])):
		t.Errorf("%s: %s is no %q", where, value, sc.Type)
	case sc.Items != nil:
		for _, item := range decode[[]json.RawMessage](t, value) {
			s.check(t, where+"[]", *sc.Items, item)
		}
	case sc.Properties != nil:
		members := decode[map[string]json.RawMessage](t, value)
		for _, name := range sc.Required {
			if members[name] == nil {
				t.Errorf("%s: %s is missing", where, name)
			}
		}
		for name, member := range members {
			s.check(t, where+"."+name, sc.Properties[name], member)
		}
	}
}

func (s *spec) checkResponse(t *testing.T, where string, m message, w *httptest.ResponseRecorder) {
	t.Helper()
	if m.Ref != "" {
		m = s.Components.Responses[path.Base(m.Ref)]
	}
	s.check(t, where+" "+strconv.Itoa(w.Code), m.Content[w.Header().Get("Content-Type")].Schema, w.Body.Bytes())
}

func TestOpenAPIListsExactlyTheRoutes(t *testing.T) {
	t.Parallel()
	routes := map[string]bool{}
	err := chi.Walk(newShop(t), func(method, route string, _ http.Handler, _ ...func(http.Handler) http.Handler) error {
		if !slices.Contains([]string{"/", "/login", "/ui/*"}, route) { // pages for browsers
			routes[method+" "+strings.TrimSuffix(route, "/")] = true
		}
		return nil
	})
	if got, want := readSpec(t).operations(), slices.Sorted(maps.Keys(routes)); err != nil || !slices.Equal(got, want) {
		t.Errorf("openapi.json has %q, the router %q (%v)", got, want, err)
	}
}

func TestOpenAPIExamplesGetTheDocumentedAnswers(t *testing.T) {
	t.Parallel()
	s, h := readSpec(t), newShop(t)
	expect(t, call(h, "acme", "", "POST /orders", anOrder), 201)
	refund := call(h, "acme", "", "POST /orders/1/refund", `{"amount_cents":500}`)
	receipt := decode[struct{ ID string }](t, refund.Body.Bytes())
	ids := strings.NewReplacer("/receipts/{id}", "/receipts/"+receipt.ID, "/plans/{id}", "/plans/order:1", "{id}", "1")

	for _, name := range s.operations() {
		method, route, _ := strings.Cut(name, " ")
		op, request := s.Paths[route][strings.ToLower(method)], ids.Replace(name)
		body := string(s.resolve(op.RequestBody.Content["application/json"].Schema).Example)

		w := call(h, "acme", "k", request, body)
		s.checkResponse(t, name, op.Responses[strconv.Itoa(w.Code)], w)
		w = call(h, "", "", request, body)
		expect(t, w, 401)
		s.checkResponse(t, name, op.Responses["default"], w)
		if method == http.MethodPost && route != "/events" { // which has no key to misuse
			w = call(h, "acme", "k", request, "{}")
			expect(t, w, 409)
			s.checkResponse(t, name, op.Responses["409"], w)
		}
		for _, p := range op.Parameters {
			if p.In == "query" {
				query := url.Values{p.Name: {strings.Trim(string(p.Example), `"`)}}
				expect(t, call(h, "acme", "", request+"?"+query.Encode(), body), 200)
			}
		}
	}
}
