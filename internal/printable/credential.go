package printable

import "regexp"

// credential matches a compact JWS, an API key or a sealed token of single sign-on.
var credential = regexp.MustCompile(`^\s*(eyJ[\w-]*\.[\w-]+\.[\w-]+|tm_[\w-]{43}|sso_[a-z]+~\S+~\S+~\S+)\s*$`)

// IsCredential reports whether a text has the form of one of the mesh's
// credentials. People paste one where its id belongs.
func IsCredential(s string) bool { return credential.MatchString(s) }
