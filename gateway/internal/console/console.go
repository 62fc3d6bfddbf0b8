// Package console holds the web console that a gateway serves at /. It is a
// client of the gateway's HTTP API like any other, and has no rights of its own.
// Start with [Serve].
package console

import (
	"bytes"
	"embed"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/jws"
)

//go:embed files
var files embed.FS

// policy allows only these files, and only calls to the same origin. With no
// Trusted Types policy allowed, no string can become markup or script.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Package mime would take these from the machine, which may have them wrong.
var mediaTypes = map[string]string{
	".html": "text/html; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8", ".svg": "image/svg+xml",
}

// Serve answers for the page at / and for its files under /console/.
func Serve(w http.ResponseWriter, r *http.Request) {
	name, isFile := strings.CutPrefix(r.URL.Path, "/console/")
	if r.URL.Path == "/" {
		name = "index.html"
	} else if !isFile || name == "index.html" { // The page's addresses are relative to /.
		name = ""
	}
	content, err := files.ReadFile("files/" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	header := w.Header()
	header.Set("Content-Type", mediaTypes[path.Ext(name)])
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin") // With no-referrer, the page's own POSTs would have the origin null.
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Cache-Control", "no-cache") // After an upgrade, old and new modules must not meet.
	header.Set("ETag", `"`+jws.Digest(content)+`"`)
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
}
