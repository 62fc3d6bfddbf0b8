package broker

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxMessageBytes is the largest message, properties included, on any
	// broker. A broker's own limit may be lower: see [Conn.MaxMessageBytes].
	MaxMessageBytes = 8 << 20

	// Allowances for framing in [Message.Size]. They cover NATS and MQTT 5.
	messageOverhead  = 16
	propertyOverhead = 5
)

// Message is what a broker carries.
type Message struct {
	Topic      Topic
	Properties Properties
	Body       []byte
}

// Size is what the message counts against a broker's limit.
func (m Message) Size() int {
	size := messageOverhead + len(m.Body)
	for _, p := range m.Properties {
		size += propertyOverhead + len(p.Name) + len(p.Value)
	}
	return size
}

// Check reports why a broker with the given limit could not carry m unchanged.
// Adapters call it before they publish.
func (m Message) Check(limit int) error {
	if m.Topic.IsZero() {
		return errors.New("the message has no topic")
	}
	if size := m.Size(); size > limit {
		return &TooLargeError{Size: size, Limit: limit}
	}
	for _, p := range m.Properties {
		if p.Name == "" || strings.ContainsFunc(p.Name, func(c rune) bool { return !isTopicChar(c) }) {
			return fmt.Errorf("property name %.40q: use letters, digits, '.', '_' and '-'", p.Name)
		}
		if !IsPropertyValue(p.Value) {
			return fmt.Errorf("property %s holds a control character, invalid UTF-8 or outer white space", p.Name)
		}
	}
	return nil
}

// IsPropertyValue reports whether every broker carries v unchanged.
func IsPropertyValue(v string) bool {
	plain := 0 // Tokens are long, and all printable ASCII.
	for plain < len(v) && v[plain] >= ' ' && v[plain] <= '~' {
		plain++
	}
	return utf8.ValidString(v[plain:]) && !strings.ContainsFunc(v[plain:], isUnfit) && strings.TrimSpace(v) == v
}

// isUnfit includes noncharacters such as U+FFFF, over which Mosquitto ends the connection.
func isUnfit(c rune) bool {
	return unicode.IsControl(c) || c > unicode.MaxLatin1 && unicode.Is(unicode.Noncharacter_Code_Point, c)
}

// TooLargeError reports a message past the limit. It was not sent, and the
// connection is unharmed.
type TooLargeError struct{ Size, Limit int }

func (e *TooLargeError) Error() string {
	return fmt.Sprintf("the message has %d bytes with its properties, and the limit is %d bytes: send less, or pass a file by URL",
		e.Size, e.Limit)
}

// Property is a NATS header or an MQTT 5 user property.
type Property struct{ Name, Value string }

// Properties keeps repeated names, so that a reader can refuse them.
type Properties []Property

// Get returns the first value under name, in any case, or "".
func (ps Properties) Get(name string) string {
	for _, p := range ps {
		if sameName(p.Name, name) {
			return p.Value
		}
	}
	return ""
}

// With returns a copy in which name has that one value, or is absent if the
// value is empty.
func (ps Properties) With(name, value string) Properties {
	out := make(Properties, 0, len(ps)+1)
	for _, p := range ps {
		if !sameName(p.Name, name) {
			out = append(out, p)
		}
	}
	if value != "" {
		out = append(out, Property{name, value})
	}
	return out
}

// Repeated returns a name that appears twice, in any case, if there is one.
func (ps Properties) Repeated() (name string, found bool) {
	const few = 16 // Up to here, comparing pairs beats building a map.
	if len(ps) <= few {
		for i, p := range ps {
			for _, earlier := range ps[:i] {
				if sameName(p.Name, earlier.Name) {
					return p.Name, true
				}
			}
		}
		return "", false
	}
	seen := make(map[string]bool, len(ps))
	for _, p := range ps {
		lower := strings.ToLower(p.Name)
		if seen[lower] {
			return p.Name, true
		}
		seen[lower] = true
	}
	return "", false
}

// sameName compares lengths first, which also keeps non-ASCII letters such as
// the Kelvin sign from folding onto an ASCII name.
func sameName(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }
