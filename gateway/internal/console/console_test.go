package console

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"strings"
	"testing"
)

func get(t *testing.T, target, etag string) *httptest.ResponseRecorder {
	request, recorder := httptest.NewRequestWithContext(t.Context(), http.MethodGet, target, nil), httptest.NewRecorder()
	request.Header.Set("If-None-Match", etag)
	Serve(recorder, request)
	return recorder
}

func TestEveryFileHasItsTypeAndThePolicy(t *testing.T) {
	names, err := fs.Glob(files, "files/*")
	if err != nil || len(names) == 0 {
		t.Fatalf("%v, %v", names, err)
	}
	foreign := regexp.MustCompile(`https?://[^"]*`)
	for _, name := range names {
		target := strings.Replace("/console/"+path.Base(name), "console/index.html", "", 1)
		r := get(t, target, "")
		if csp := r.Header().Get("Content-Security-Policy"); r.Code != http.StatusOK || r.Header().Get("Content-Type") == "" ||
			!strings.HasPrefix(csp, "default-src 'none'") || strings.Contains(csp, "unsafe") {
			t.Errorf("%s: %d %v", target, r.Code, r.Header())
		}
		for _, url := range foreign.FindAllString(r.Body.String(), -1) {
			if url != "http://www.w3.org/2000/svg" {
				t.Errorf("%s names %s", target, url)
			}
		}
		if again := get(t, target, r.Header().Get("ETag")); again.Code != http.StatusNotModified {
			t.Errorf("%s is sent again: %d", target, again.Code)
		}
	}
}

func TestNothingElseIsServed(t *testing.T) {
	for _, target := range []string{"/console/", "/console/none.js", "/console/index.html", "/console/../console.go", "/main.js"} {
		if r := get(t, target, ""); r.Code != http.StatusNotFound {
			t.Errorf("%s gave %d", target, r.Code)
		}
	}
}
