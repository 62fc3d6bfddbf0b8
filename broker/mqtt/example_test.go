package mqtt_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/broker/mqtt"
)

func ExampleDial() {
	cfg := mqtt.Config{URL: "mqtt://127.0.0.1:1883", User: "greeter", Password: "secret", CAFile: "ca.pem"}
	conn, err := mqtt.Dial(context.Background(), cfg)
	if err != nil {
		fmt.Println(err)
		return
	}
	defer func() { _ = conn.Close() }() // Until then, pass conn to agent.Connect.
	// Output: there are TLS files, but mqtt:// connects without TLS: use mqtts://
}
