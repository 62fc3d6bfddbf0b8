package broker_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func topic(s string) broker.Topic   { return brokertest.Must(broker.ParseTopic(s)) }
func filter(s string) broker.Filter { return brokertest.Must(broker.ParseFilter(s)) }

// says reports whether err gives the reason; an empty reason means no error.
func says(err error, reason string) bool {
	if err == nil || reason == "" {
		return err == nil && reason == ""
	}
	return strings.Contains(err.Error(), reason)
}

func ExampleFilter_Matches() {
	cards, _ := broker.ParseFilter("acme/trust/*/*")
	card, _ := broker.ParseTopic("acme/trust/gateway/gw.eu")
	fmt.Println(cards.Matches(card))
	// Output: true
}

func TestTopicAndFilterRules(t *testing.T) {
	const empty, character = "a level is empty", "is not allowed"
	for _, c := range []struct{ text, asTopic, asFilter string }{
		{"a", "", ""},
		{"Acme/gw.eu/_all/x-1", "", ""},
		{strings.Repeat("a", 250), "", ""},
		{strings.Repeat("a", 251), "the limit is 250", "the limit is 250"},
		{"", empty, empty},
		{"/a", empty, empty},
		{"a/", empty, empty},
		{"a//b", empty, empty},
		{"a/*/b", character, ""},
		{"a/>", character, ""},
		{"a/>/b", character, character},
		{"a/b*", character, character},
		{"a/+", character, character},
		{"a/#", character, character},
		{"$SYS/a", character, character},
		{"a b", character, character},
		{"a\r\nb", character, character},
		{"é", character, character},
		{"\xff", character, character},
	} {
		if _, err := broker.ParseTopic(c.text); !says(err, c.asTopic) {
			t.Errorf("topic %q: got %v, want %q", c.text, err, c.asTopic)
		}
		if _, err := broker.ParseFilter(c.text); !says(err, c.asFilter) {
			t.Errorf("filter %q: got %v, want %q", c.text, err, c.asFilter)
		}
	}
}

func TestMatchesAgreesWithARegularExpression(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringMatching(`([ab*]/){0,2}[ab*>]`).Draw(t, "filter")
		model := regexp.MustCompile("^" + strings.NewReplacer("*", "[^/]+", ">", ".+").Replace(pattern) + "$")
		for _, name := range rapid.SliceOfN(rapid.StringMatching(`([ab]/){0,3}(a|b|ab|A)`), 20, 20).Draw(t, "topics") {
			if got := filter(pattern).Matches(topic(name)); got != model.MatchString(name) {
				t.Fatalf("%s matches %s: %v", pattern, name, got)
			}
		}
	})
}

func TestZeroValuesMatchNothing(t *testing.T) {
	var none broker.Filter
	if filter(">").Matches(broker.Topic{}) || none.Matches(topic("a")) || none.Matches(broker.Topic{}) {
		t.Error("a zero value matched")
	}
}

func FuzzParseTopic(f *testing.F) {
	for _, seed := range []string{"acme/a2a/v1/trust/gateway/gw.eu", "", "a//b", "a/*", "a/>", "a\n", "\xff"} {
		f.Add(seed)
	}
	topics := regexp.MustCompile(`^[\w.-]+(/[\w.-]+)*$`)
	filters := regexp.MustCompile(`^(([\w.-]+|\*)/)*([\w.-]+|\*|>)$`)
	f.Fuzz(func(t *testing.T, text string) {
		fits := len(text) <= broker.MaxTopicBytes
		if _, err := broker.ParseFilter(text); (err == nil) != (fits && filters.MatchString(text)) {
			t.Fatalf("filter %q: %v", text, err)
		}
		parsed, err := broker.ParseTopic(text)
		if (err == nil) != (fits && topics.MatchString(text)) || (err != nil) != parsed.IsZero() {
			t.Fatalf("topic %q: %v", text, err)
		}
		if err == nil && (parsed.String() != text || !parsed.Filter().Matches(parsed)) {
			t.Fatalf("%q does not stand for itself", text)
		}
	})
}
