package jws

import (
	"encoding/json"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// header leaves out jwk, jku and x5u, so nothing can follow them.
type header struct {
	Alg  string          `json:"alg"`
	Typ  string          `json:"typ"`
	Kid  string          `json:"kid"`
	Crit json.RawMessage `json:"crit,omitzero"`
}

// The text around the typ and the kid in a header of our own. Writing and reading
// that form without a JSON coder saves about 2% of a verification.
const beforeTyp, beforeKid, afterKid = `{"alg":"` + algorithm + `","typ":"`, `","kid":"`, `"}`

func writeHeader(typ, kid string) ([]byte, error) {
	if isLiteral(typ) && isLiteral(kid) {
		return []byte(beforeTyp + typ + beforeKid + kid + afterKid), nil
	}
	return strictjson.Marshal(header{Alg: algorithm, Typ: typ, Kid: kid})
}

func readHeader(part string) (header, error) {
	data, err := Decode(part)
	if err != nil {
		return header{}, err
	}
	rest, begins := strings.CutPrefix(string(data), beforeTyp)
	rest, ends := strings.CutSuffix(rest, afterKid)
	if typ, kid, found := strings.Cut(rest, beforeKid); begins && ends && found && isLiteral(typ) && isLiteral(kid) {
		return header{Alg: algorithm, Typ: typ, Kid: kid}, nil
	}
	var h header
	err = strictjson.Unmarshal(data, &h)
	return h, err
}

// isLiteral reports whether text stands for itself between JSON's quotes.
func isLiteral(text string) bool {
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			return false
		}
	}
	return true
}
