package a2ahttp_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/observe"
)

func TestTheServerHearsOfALongBodyThroughAWrappedWriter(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := a2ahttp.ReadBody(&observe.StatusWriter{ResponseWriter: w}, r, 4)
		if _, tooLarge := errors.AsType[*a2ahttp.BodyTooLargeError](err); tooLarge {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
		}
	}))
	defer server.Close()
	undeclared := io.MultiReader(strings.NewReader("too long"))
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL, undeclared)
	if err != nil {
		t.Fatal(err)
	}
	response, err := server.Client().Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusRequestEntityTooLarge || !response.Close {
		t.Errorf("the status is %d, and the server ends the connection: %t", response.StatusCode, response.Close)
	}
}
