package a2a_test

import (
	"encoding/json"
	"flag"
	"reflect"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
)

var versions = []a2a.Version{a2a.V1, a2a.V03}

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line is parsed later, and wins.
	goleak.VerifyTestMain(m)
}

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// wantJSON ignores only white space and the order of names.
func wantJSON(t failer, got []byte, err error, want string) {
	t.Helper()
	var a, b any
	if err != nil || json.Unmarshal(got, &a) != nil || json.Unmarshal([]byte(want), &b) != nil || !reflect.DeepEqual(a, b) {
		t.Fatalf("wrote %s, %v\nwant  %s", got, err, want)
	}
}

func wantEqual[T any](t failer, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		a, _ := json.Marshal(got)
		b, _ := json.Marshal(want)
		t.Fatalf("got  %s\nwant %s", a, b)
	}
}
