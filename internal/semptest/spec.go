package semptest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
)

// spec is what is needed of Solace's Swagger 2.0 file.
type spec struct {
	BasePath    string
	Paths       map[string]map[string]operation
	Parameters  map[string]parameter
	Definitions map[string]struct{ Properties map[string]property }

	routes map[string]*regexp.Regexp
}

type operation struct {
	Deprecated bool
	Parameters []parameter
}

type parameter struct {
	Ref      string `json:"$ref"`
	In, Name string
	Schema   struct {
		Ref string `json:"$ref"`
	}
}

type property struct {
	Type, Pattern string
	MaxLength     int
	Enum          []any
}

var readSpec = sync.OnceValues(func() (*spec, error) {
	_, here, _, _ := runtime.Caller(0)
	data, err := os.ReadFile(filepath.Join(filepath.Dir(here), "../../../shared/data/solace-semp-v2-acl.json"))
	if err != nil {
		return nil, err
	}
	s := &spec{routes: map[string]*regexp.Regexp{}}
	if err := json.Unmarshal(data, s); err != nil {
		return nil, err
	}
	names := regexp.MustCompile(`\{\w+\}`)
	for template := range s.Paths {
		s.routes[template] = regexp.MustCompile("^" + s.BasePath + names.ReplaceAllString(template, "[^/,]+") + "$")
	}
	return s, nil
})

func loadSpec(tb testing.TB) *spec {
	s, err := readSpec()
	if errors.Is(err, fs.ErrNotExist) {
		tb.Log("requests are not validated: Solace's SEMP v2 specification is not at ../shared/data/solace-semp-v2-acl.json beside the checkout")
	} else if err != nil {
		tb.Fatal(err)
	}
	return s
}

func (s *spec) check(r *http.Request, body Object) error {
	if s == nil {
		return nil
	}
	for template, route := range s.routes {
		if op, ok := s.Paths[template][strings.ToLower(r.Method)]; ok && !op.Deprecated && route.MatchString(r.URL.EscapedPath()) {
			return s.checkOperation(op, r, body)
		}
	}
	return errors.New("there is no such operation, or it is deprecated")
}

func (s *spec) checkOperation(op operation, r *http.Request, body Object) error {
	query, schema := r.URL.Query(), ""
	for _, p := range op.Parameters {
		if p.Ref != "" {
			p = s.Parameters[path.Base(p.Ref)]
		}
		switch p.In {
		case "query":
			query.Del(p.Name)
		case "body":
			schema = path.Base(p.Schema.Ref)
		}
	}
	if len(query) > 0 || (schema == "") != (body == nil) {
		return errors.New("the query has an unknown name, or a body is missing or unwanted")
	}
	for name, value := range body {
		if p := s.Definitions[schema].Properties[name]; !p.admits(value) {
			return fmt.Errorf("%s has no attribute %s that takes this value", schema, name)
		}
	}
	return nil
}

func (p property) admits(value any) bool {
	switch v := value.(type) {
	case bool:
		return p.Type == "boolean"
	case string:
		matches, _ := regexp.MatchString(p.Pattern, v)
		return p.Type == "string" && matches && (p.MaxLength == 0 || len(v) <= p.MaxLength) && (p.Enum == nil || slices.Contains(p.Enum, value))
	}
	return false
}
