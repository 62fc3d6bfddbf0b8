package jws

import (
	"reflect"
	"testing"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

func FuzzAHeaderReadsAsItsJSONDoes(f *testing.F) {
	for _, kid := range []string{`k`, ``, `k","crit":["x"],"x":"`, `k","kid":"other`, `k","alg":"none`, `\u006b`, `k\`, "k\n", "\xff", `é`} {
		f.Add("JWT", kid)
		f.Add(kid, "k")
	}
	f.Fuzz(func(t *testing.T, typ, kid string) {
		written, err := writeHeader(typ, kid)
		if want, _ := strictjson.Marshal(header{Alg: algorithm, Typ: typ, Kid: kid}); err != nil || string(written) != string(want) {
			t.Errorf("wrote %s (%v), want %s", written, err, want)
		}
		pasted := []byte(beforeTyp + typ + beforeKid + kid + afterKid)
		var want header
		wantErr := strictjson.Unmarshal(pasted, &want)
		if got, err := readHeader(Encode(pasted)); (err == nil) != (wantErr == nil) || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads as %+v (%v), want %+v (%v)", pasted, got, err, want, wantErr)
		}
	})
}
