package console_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/trustmesh/trustmesh/gateway/console"
)

func ExampleServe() {
	answer := httptest.NewRecorder()
	console.Serve(answer, httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/", nil))
	fmt.Println(answer.Code, answer.Header().Get("Content-Type"))
	// Output: 200 text/html; charset=utf-8
}
