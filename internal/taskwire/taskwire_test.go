package taskwire_test

import (
	"encoding/json"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

func TestDigestLayout(t *testing.T) {
	got := taskwire.Digest([]a2a.Artifact{
		{ID: "a", Parts: []a2a.Part{a2a.Text("é"), a2a.Data(json.RawMessage(`{}`))}},
		{ID: "bc", Parts: []a2a.Part{a2a.File("f", "", []byte("x")), {Kind: a2a.URLPart, URL: "u:v"}}},
	})
	if want := jws.Digest([]byte("1:a,4:text,2:é,1:a,4:data,2:{},2:bc,3:raw,1:x,2:bc,3:url,3:u:v,")); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMetadataIsCopiedAndTyped(t *testing.T) {
	before := taskwire.With(nil, "n", 1)
	after := taskwire.With(before, "n", "one")
	if taskwire.Get[int](before, "n") != 1 || taskwire.Get[string](after, "n") != "one" || taskwire.Get[int](after, "n") != 0 {
		t.Errorf("before %s, after %s", before, after)
	}
}
