package gateway

import (
	"os"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

type describedOperation struct {
	Security    *[]yaml.Node `yaml:"security"`
	RequestBody struct {
		Content map[string]struct {
			Schema struct {
				Properties struct {
					Operation struct{ Enum []string }
				}
			}
		}
	} `yaml:"requestBody"`
}

// testenv/manual holds real answers to the same file.
func TestTheOpenAPIDescriptionHasExactlyTheRoutes(t *testing.T) {
	var api struct {
		Paths map[string]struct{ Get, Post, Put, Patch, Delete *describedOperation }
	}
	if err := yaml.Unmarshal(brokertest.Must(os.ReadFile("../docs/openapi.yaml")), &api); err != nil {
		t.Fatal(err)
	}
	described := map[string]*describedOperation{}
	for path, item := range api.Paths {
		for method, operation := range map[string]*describedOperation{"GET": item.Get, "POST": item.Post, "PUT": item.Put, "PATCH": item.Patch, "DELETE": item.Delete} {
			if operation != nil {
				described[method+" "+path] = operation
			}
		}
	}
	for _, r := range new(Gateway).routes() {
		pattern := strings.TrimSuffix(r.pattern, "{$}")
		operation := described[pattern]
		if delete(described, pattern); operation == nil {
			t.Errorf("add %s to the paths of docs/openapi.yaml, and a call of it to testenv/manual/openapi_test.go", pattern)
			continue
		}
		if open := operation.Security != nil && len(*operation.Security) == 0; open != (r.open != nil) {
			t.Errorf("%s must have `security: []` in docs/openapi.yaml if, and only if, it is open", pattern)
		}
		var names []string
		for _, key := range r.operations {
			names = append(names, string(key[strings.IndexByte(string(key), ':')+1:]))
		}
		slices.Sort(names)
		if listed := operation.RequestBody.Content["application/json"].Schema.Properties.Operation.Enum; listed != nil && !slices.Equal(listed, names) {
			t.Errorf("in docs/openapi.yaml, give %s `operation: {enum: [%s]}`", pattern, strings.Join(names, ", "))
		}
	}
	for pattern := range described {
		t.Errorf("no route is %s: remove it from docs/openapi.yaml", pattern)
	}
}
