package wire

import (
	"errors"
	"io"

	"google.golang.org/protobuf/encoding/protowire"
)

// ErrMalformed reports bytes that are not the expected protobuf message.
var ErrMalformed = errors.New("the message is not the protobuf that was expected")

// Message is a protobuf message whose fields are numbered from 1. An empty
// field stands for a number that it does not use.
type Message interface{ fields() []field }

// field points at one member of a message. At most one pointer is set.
type field struct {
	bytes  *[]byte
	text   *string
	texts  *[]string
	number *int64
	flag   *bool
}

// Marshal leaves out zero values and keeps the order of numbers, as protobuf's
// own encoder does. An event's signature depends on that.
func Marshal(m Message) (out []byte) {
	var number protowire.Number
	for _, f := range m.fields() {
		number++
		switch {
		case f.bytes != nil && len(*f.bytes) > 0:
			out = protowire.AppendBytes(protowire.AppendTag(out, number, protowire.BytesType), *f.bytes)
		case f.text != nil && *f.text != "":
			out = protowire.AppendString(protowire.AppendTag(out, number, protowire.BytesType), *f.text)
		case f.number != nil && *f.number != 0:
			out = protowire.AppendVarint(protowire.AppendTag(out, number, protowire.VarintType), uint64(*f.number)) //nolint:gosec // Protobuf's int64.
		case f.flag != nil && *f.flag:
			out = protowire.AppendVarint(protowire.AppendTag(out, number, protowire.VarintType), 1)
		case f.texts != nil:
			for _, text := range *f.texts {
				out = protowire.AppendString(protowire.AppendTag(out, number, protowire.BytesType), text)
			}
		}
	}
	return out
}

// Unmarshal skips fields that it does not know. Byte fields share data's memory.
func Unmarshal(data []byte, m Message) error {
	fields := m.fields()
	for len(data) > 0 {
		number, kind, tagBytes := protowire.ConsumeTag(data)
		if tagBytes < 0 || kind == protowire.StartGroupType {
			return ErrMalformed
		}
		data = data[tagBytes:]
		size := protowire.ConsumeFieldValue(number, kind, data)
		if size < 0 || int(number) <= len(fields) && !fields[number-1].set(kind, data) {
			return ErrMalformed
		}
		data = data[size:]
	}
	return nil
}

// set takes a value that is known to be whole, and reports whether it has the field's type.
func (f field) set(kind protowire.Type, value []byte) bool {
	if f.number != nil || f.flag != nil {
		n, _ := protowire.ConsumeVarint(value)
		if f.flag != nil {
			*f.flag = n != 0
		} else {
			*f.number = int64(n) //nolint:gosec // Protobuf's int64.
		}
		return kind == protowire.VarintType
	}
	switch content, _ := protowire.ConsumeBytes(value); {
	case f.bytes != nil:
		*f.bytes = content
	case f.text != nil:
		*f.text = string(content)
	case f.texts != nil:
		*f.texts = append(*f.texts, string(content))
	default:
		return true
	}
	return kind == protowire.BytesType
}

// Read reads a framed message of a handshake.
func Read(r io.Reader, m Message) error {
	frame, err := ReadFrame(r, MaxAuthBytes)
	if err != nil {
		return err
	}
	return Unmarshal(frame, m)
}

// Write writes a framed message.
func Write(w io.Writer, m Message) error { return WriteFrame(w, Marshal(m)) }
