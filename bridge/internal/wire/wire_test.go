package wire

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"reflect"
	"testing"
)

// The bytes are worked out from the field numbers, so they pin the wire.
func TestFieldNumbers(t *testing.T) {
	for want, m := range map[string]Message{
		"0a0101120173":                        &AuthFrame{[]byte{1}, "s", ""},
		"0a01017a0174":                        &AuthFrame{[]byte{1}, "", "t"},
		"08011201651a0102":                    &AuthResponse{true, "e", []byte{2}},
		"0a01691201631a0161220178220179":      &Info{"i", "c", "a", []string{"x", "y"}},
		"0a016a120170":                        &EnrolRequest{"j", "p"},
		"0a01011201651a010222017828ac02":      &EnrolResponse{[]byte{1}, "e", []byte{2}, []string{"x"}, 300},
		"080112017018072201032a0104":          &Event{EventKeyRotation, "p", 7, []byte{3}, []byte{4}},
		"1201701807" /* a ban's type is 0 */ : &Event{Type: EventBan, Peer: "p", Millis: 7},
	} {
		if got := hex.EncodeToString(Marshal(m)); got != want {
			t.Errorf("%T is %s, want %s", m, got, want)
		}
		data, _ := hex.DecodeString(want + "7001800101") // With fields of a later version.
		back := reflect.New(reflect.TypeOf(m).Elem()).Interface().(Message)
		if err := Unmarshal(data, back); err != nil || !reflect.DeepEqual(back, m) {
			t.Errorf("read back %+v, %v; want %+v", back, err, m)
		}
	}
}

func TestBadFrames(t *testing.T) {
	for name, c := range map[string]struct {
		data []byte
		want error
	}{
		"nothing":         {nil, io.EOF},
		"half a prefix":   {[]byte{0x80}, io.ErrUnexpectedEOF},
		"half a frame":    {[]byte{5, 1}, io.ErrUnexpectedEOF},
		"past the limit":  {binary.AppendUvarint(nil, MaxAuthBytes+1), ErrTooLarge},
		"the largest":     {binary.AppendUvarint(nil, 1<<64-1), ErrTooLarge},
		"the wrong type":  {[]byte{2, 0x08, 1}, ErrMalformed},
		"field zero":      {[]byte{2, 0x02, 0}, ErrMalformed},
		"a field too big": {[]byte{2, 0x0a, 9}, ErrMalformed},
	} {
		if err := Read(bytes.NewReader(c.data), new(AuthFrame)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestSignatures(t *testing.T) {
	public, key, _ := ed25519.GenerateKey(nil)
	other, _, _ := ed25519.GenerateKey(nil)
	event := Event{Peer: "p", Millis: 1}
	if event.Sign(key); !event.SignedBy(public) || event.SignedBy(other) || event.SignedBy(nil) {
		t.Error("an event must pass under its key and no other")
	}
	if event.Peer = "q"; event.SignedBy(public) {
		t.Error("a changed event passed")
	}

	sealed, _ := Snapshot{Version: 7, Keys: []RootKey{{Public: other}}, Bans: []string{"p"}}.Seal(key)
	if s, err := OpenSnapshot(sealed, public); err != nil || s.Version != 7 || s.View().Banned[0] != "p" {
		t.Errorf("opened %+v, %v", s, err)
	}
	if _, err := OpenSnapshot(sealed, other); err == nil {
		t.Error("another hub's snapshot passed")
	}
	if _, err := OpenSnapshot(bytes.Replace(sealed, []byte(`["p"]`), []byte(`["q"]`), 1), public); err == nil {
		t.Error("a changed snapshot passed")
	}
	short, _ := Snapshot{Keys: []RootKey{{Public: other[:31]}}}.Seal(key)
	if _, err := OpenSnapshot(short, public); err == nil {
		t.Error("a key of the wrong length passed")
	}
}

func FuzzReadFrame(f *testing.F) {
	for _, m := range []Message{&AuthFrame{[]byte("token"), "mcp://db", "trace"}, &Event{1, "p", -1, []byte{1}, []byte{2}}, &Info{Addresses: []string{"", "a"}}} {
		var frame bytes.Buffer
		_ = Write(&frame, m)
		f.Add(frame.Bytes())
	}
	f.Add(bytes.Repeat([]byte{0xff}, 11))
	f.Fuzz(func(t *testing.T, data []byte) {
		const limit = 256
		r := bytes.NewReader(data)
		frame, err := ReadFrame(r, limit)
		if read := len(data) - r.Len(); read > limit+binary.MaxVarintLen64 || err == nil && !bytes.HasSuffix(data[:read], frame) {
			t.Fatalf("read %d bytes for a frame of %d", read, len(frame))
		}
		for _, m := range []Message{new(AuthFrame), new(AuthResponse), new(Info), new(EnrolRequest), new(EnrolResponse), new(Event)} {
			if Unmarshal(frame, m) != nil {
				continue
			}
			again := reflect.New(reflect.TypeOf(m).Elem()).Interface().(Message)
			if err := Unmarshal(Marshal(m), again); err != nil || !bytes.Equal(Marshal(again), Marshal(m)) {
				t.Fatalf("%+v came back as %+v, %v", m, again, err)
			}
		}
		if _, err := OpenSnapshot(frame, bytes.Repeat([]byte{9}, ed25519.PublicKeySize)); err == nil {
			t.Fatal("an unsigned snapshot passed")
		}
	})
}
