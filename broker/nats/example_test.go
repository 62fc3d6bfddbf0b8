package nats_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/broker/nats"
)

func ExampleDial() {
	ctx := context.Background()
	server, err := embedded.Start(ctx, `host: 127.0.0.1, port: -1
		authorization {users: [{user: ada, password: secret, permissions: {publish: [news], subscribe: [news]}}]}`, nil)
	if err != nil {
		panic(err)
	}
	defer server.Close()

	conn, err := nats.Dial(ctx, nats.Config{URL: "nats://" + server.Addr().String(), User: "ada", Password: "secret"})
	if err != nil {
		panic(err)
	}
	defer func() { _ = conn.Close() }()

	news, _ := broker.ParseTopic("news")
	bodies := make(chan []byte, 1)
	if _, err := conn.Subscribe(ctx, broker.Subscription{Filter: news.Filter(), Handler: func(m broker.Message) { bodies <- m.Body }}); err != nil {
		panic(err)
	}
	if err := conn.Publish(ctx, broker.Message{Topic: news, Body: []byte("hello")}); err != nil {
		panic(err)
	}
	fmt.Printf("%s\n", <-bodies)
	// Output: hello
}
