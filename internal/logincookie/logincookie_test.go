package logincookie_test

import (
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/logincookie"
)

func TestEachValueReplacesTheOneBefore(t *testing.T) {
	jar, _ := cookiejar.New(nil)
	for i, size := range []int{1, 22800, 7600, 3801, 3800, 3799, 0} {
		value, answer := strings.Repeat(string(rune('a'+i)), size), httptest.NewRecorder()
		if err := logincookie.Fits(value); err != nil {
			t.Fatal(err)
		}
		logincookie.Write(answer, http.Cookie{Name: logincookie.Name, Value: value, Path: "/"})
		request, response := httptest.NewRequest(http.MethodGet, "http://mesh.test/", nil), http.Response{Header: answer.Header()}
		jar.SetCookies(request.URL, response.Cookies())
		for _, cookie := range jar.Cookies(request.URL) {
			request.AddCookie(cookie)
		}
		if got := logincookie.Read(request); got != value {
			t.Errorf("%d bytes come back as %d", size, len(got))
		}
	}
	if logincookie.Fits(strings.Repeat("x", 22801)) == nil {
		t.Error("a value that would be cut short fits")
	}
}
