// Package formats_test opens what earlier releases stored. The fixtures, and
// the rules for changing a format, are in internal/fixtures/testdata.
package formats_test

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

var (
	written   = fixtures.Written
	namespace = must(trustcard.ParseNamespace(brokertest.Namespace))
)

// later is the clock of the release that opens a fixture.
func later() time.Time { return written.Add(10 * time.Minute) }

func must[T any](v T, err error) T { return brokertest.Must(v, err) }

func want[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %s\nwant %s", what, must(json.Marshal(got)), must(json.Marshal(want)))
	}
}

func decoded[T any](text []byte) (v T) {
	err := json.Unmarshal(text, &v)
	return must(v, err)
}
