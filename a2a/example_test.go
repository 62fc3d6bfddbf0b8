package a2a_test

import (
	"fmt"
	"log"

	"github.com/trustmesh/trustmesh/a2a"
)

// A server answers in the version that it was asked in.
func Example() {
	request, fault := a2a.ParseRequest([]byte(`{"jsonrpc":"2.0","id":1,"method":"SendMessage",
		"params":{"message":{"messageId":"m1","role":"ROLE_USER","parts":[{"text":"ping"}]}}}`))
	if fault != nil {
		log.Fatal(fault)
	}
	answer := a2a.Message{ID: "m2", Role: a2a.RoleAgent, Parts: []a2a.Part{a2a.Text("got " + request.Message.Text())}}
	body, err := a2a.Response{ID: request.ID, Event: a2a.Event{Message: &answer}}.Marshal(request.Version, request.Method)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(body))
	// Output: {"jsonrpc":"2.0","id":1,"result":{"message":{"messageId":"m2","role":"ROLE_AGENT","parts":[{"text":"got ping"}]}}}
}
