package gateway

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

type serviceName string

const (
	a2aService    serviceName = "a2a"
	agentService  serviceName = "agent"
	agentsService serviceName = "agents"
	tasksService  serviceName = "tasks"
	iamService    serviceName = "iam"
)

// service reads one kind of JSON request, the same over HTTP and in a frame.
type service struct {
	operations []operationKey
	parse      func(call) (*invocation, error)
}

var services = map[serviceName]service{
	a2aService:    {slices.Collect(maps.Values(a2aOperations)), parseFramedA2A},
	agentService:  {[]operationKey{opPlainCall}, parsePlainCall},
	agentsService: {[]operationKey{opAgentsList, opAgentsGet}, parseAgentsRequest},
	tasksService:  {[]operationKey{opTasksList, opTasksGet, opTasksCancel}, parseTasksRequest},
	iamService:    {managementOperations(), parseIAMRequest},
}

// call is a request to a service, and the way back.
type call struct {
	// address comes from the path or the frame's envelope.
	address
	body    []byte
	baseURL string
	// send takes one document or, if streams is set, several.
	send    func(document json.RawMessage, last bool) error
	streams bool
}

func sendTo[T any](c call, value T, last bool) error {
	document, err := strictjson.Marshal(value)
	if err != nil {
		return err
	}
	return c.send(document, last)
}

func decode[T any](body []byte) (T, error) {
	var value T
	if err := strictjson.Unmarshal(body, &value); err != nil {
		return value, badRequest("the request cannot be read: %v", err)
	}
	return value, nil
}

// read parses a call into an invocation that stays within the service's operations.
func (s service) read(c call) (*invocation, error) {
	in, err := s.parse(c)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(s.operations, in.key) {
		var known []string
		for _, key := range s.operations {
			known = append(known, string(key[strings.IndexByte(string(key), ':')+1:]))
		}
		return nil, badRequest("operation must be one of %s", strings.Join(known, ", "))
	}
	in.baseURL = c.baseURL
	in.address, err = c.merge(in.address)
	return in, err
}

func readBody(w http.ResponseWriter, r *http.Request, limit int) ([]byte, error) {
	body, err := a2ahttp.ReadBody(w, r, limit)
	if _, tooLarge := errors.AsType[*a2ahttp.BodyTooLargeError](err); err != nil && !tooLarge {
		return nil, badRequest("the request body did not arrive whole")
	}
	return body, err
}

func (g *Gateway) servePlain(s service) func(http.ResponseWriter, *http.Request, *iamcache.Caller) {
	return func(w http.ResponseWriter, r *http.Request, who *iamcache.Caller) {
		var in *invocation
		body, err := readBody(w, r, g.member.Conn().MaxMessageBytes())
		if err == nil {
			in, err = s.read(call{address: address{Flow: r.PathValue("agent")}, body: body, baseURL: g.baseURL(r), send: func(document json.RawMessage, _ bool) error {
				_ = a2ahttp.WriteJSON(w, http.StatusOK, document) // A client that has left cannot be told.
				return nil
			}})
		}
		if err == nil {
			err = g.invoke(r.Context(), who, in)
		}
		if err != nil {
			writeProblem(w, g.explain(err))
		}
	}
}

// parseFramedA2A takes its version from the method's name, since a frame has no headers.
func parseFramedA2A(c call) (*invocation, error) {
	args, fault := a2a.ParseRequest(c.body)
	if fault != nil {
		return nil, fault
	}
	if c.Flow == "" {
		return nil, badRequest("the frame needs a flow: the agent's id")
	}
	return &invocation{key: a2aOperations[args.Method], args: args, reply: func(r result) error {
		document, err := a2aResponse(args, r).Marshal(args.Version, args.Method)
		if err != nil {
			return err
		}
		return c.send(document, !args.Method.Streams() || endsTurn(r.event))
	}}, nil
}

func endsTurn(e a2a.Event) bool {
	return e.Task != nil && e.Task.Status.State.Settled() || e.Status != nil && e.Status.Status.State.Settled()
}
