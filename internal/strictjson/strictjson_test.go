package strictjson_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

type record struct {
	N int `json:"n"`
}

func nested(depth int) string {
	return `{"x":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + `}`
}

func TestAccepted(t *testing.T) {
	many := strings.Repeat("[", 200)
	for text, want := range map[string]int{
		`{"n":1,"unknown":{}}`:                        1,
		`{"n":1,"N":2}`:                               1,
		`{"N":2}`:                                     0,
		nested(strictjson.MaxDepth):                   0,
		`{"x":"\"` + many + `","n":3}`:                3,
		`{"x":[` + strings.Repeat("[],", 200) + `1]}`: 0,
	} {
		var got record
		if err := strictjson.Unmarshal([]byte(text), &got); err != nil || got.N != want {
			t.Errorf("%.40s: got %d, %v; want %d", text, got.N, err, want)
		}
	}
}

func TestRefused(t *testing.T) {
	for text, want := range map[string]error{
		``:                              strictjson.ErrSyntax,
		`{"n":1} secret`:                strictjson.ErrSyntax,
		`{"n":1,"n":2}`:                 strictjson.ErrSyntax,
		`{"n":1,"\u006e":2}`:            strictjson.ErrSyntax,
		`{"x":{"a":"secret","a":2}}`:    strictjson.ErrSyntax,
		"{\"x\":\"secret\xff\"}":        strictjson.ErrSyntax,
		`{"x":"\ud800"}`:                strictjson.ErrSyntax,
		`{"n":"secret",`:                strictjson.ErrSyntax,
		nested(strictjson.MaxDepth + 1): strictjson.ErrTooDeep,
		`["\\",` + nested(128) + `]`:    strictjson.ErrTooDeep,
		`{"n":"secret"}`:                nil,
		`"secret"`:                      nil,
	} {
		err := strictjson.Unmarshal([]byte(text), new(record))
		if err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%.40s: got %v, want an error that quotes no value", text, err)
		}
		for _, kind := range []error{strictjson.ErrSyntax, strictjson.ErrTooDeep} {
			if errors.Is(err, kind) != errors.Is(want, kind) {
				t.Errorf("%.40s: got %v, want %v", text, err, want)
			}
		}
	}
}

func TestMarshalIsStable(t *testing.T) {
	got, err := strictjson.Marshal(map[string][]string{"c": {"<\xff>"}, "a": nil, "b": {}})
	if want := "{\"a\":[],\"b\":[],\"c\":[\"<\uFFFD>\"]}"; err != nil || string(got) != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}
