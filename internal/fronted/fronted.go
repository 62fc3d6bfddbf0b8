// Package fronted is what the mesh does alike for each program that it stands in
// front of, be it an agent or a node's service.
package fronted

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

// inherited are the only variables of ours that a command sees, with LC_*.
var inherited = []string{
	"PATH", "HOME", "USER", "LOGNAME", "LANG", "LANGUAGE", "TZ", "TMPDIR", "SSL_CERT_FILE", "SSL_CERT_DIR",
	"SYSTEMROOT", "SYSTEMDRIVE", "WINDIR", "COMSPEC", "PATHEXT", "TEMP", "TMP", "USERPROFILE", "APPDATA", "LOCALAPPDATA",
}

// Environ returns the part of our environment that a command may see.
func Environ() (env []string) {
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if slices.Contains(inherited, strings.ToUpper(name)) || strings.HasPrefix(name, "LC_") {
			env = append(env, entry)
		}
	}
	return env
}

// Encode percent-encodes each value and joins them with commas. It encodes "+"
// too, so that every decoder reads the same.
func Encode(values ...string) string {
	var out strings.Builder
	for i, value := range values {
		if i > 0 {
			out.WriteByte(',')
		}
		for _, c := range []byte(value) {
			if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~:@*/", c) >= 0 {
				out.WriteByte(c)
			} else {
				fmt.Fprintf(&out, "%%%02X", c)
			}
		}
	}
	return out.String()
}

// IsOurs reports whether a key or header could pass for something that the mesh says.
func IsOurs(key string) bool {
	return strings.HasPrefix(strings.TrimLeft(strings.ToLower(strings.TrimSpace(key)), "x-_"), "trustmesh")
}
