package mqtt

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/eclipse/paho.golang/packets"
)

// patientReader fails once nothing has come for so long that pings must have gone unanswered.
type patientReader struct{ socket net.Conn }

func (r patientReader) Read(into []byte) (int, error) {
	if err := r.socket.SetReadDeadline(time.Now().Add(readTimeout)); err != nil {
		return 0, err
	}
	return r.socket.Read(into)
}

// readPacket returns the next packet, and the bytes after its fixed header.
// Paho alone would allocate whatever length a packet claims.
func readPacket(in *bufio.Reader) (packet packets.Packet, body []byte, err error) {
	first, err := in.ReadByte()
	if err != nil {
		return nil, nil, err
	}
	length, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, nil, err
	}
	if length > maxPacketBytes {
		return nil, nil, fmt.Errorf("the broker sent a packet of %d bytes, and the limit is %d", length, maxPacketBytes)
	}
	body = make([]byte, length)
	if _, err := io.ReadFull(in, body); err != nil {
		return nil, nil, err
	}
	head := binary.AppendUvarint([]byte{first}, length)
	whole, err := packets.ReadPacket(io.MultiReader(bytes.NewReader(head), bytes.NewReader(body)))
	if err != nil {
		return nil, nil, fmt.Errorf("the broker sent a packet that is not MQTT 5: %w", err)
	}
	return whole.Content, body, nil
}

// subscriptionIDs returns the subscriptions that a PUBLISH is for. A broker may
// send one copy for several, and Paho keeps only the last of those.
func subscriptionIDs(p *packets.Publish, body []byte) (ids []int) {
	rest := bytes.NewBuffer(body)
	skipString := func() {
		if size := rest.Next(2); len(size) == 2 {
			rest.Next(int(binary.BigEndian.Uint16(size)))
		}
	}
	number := func() int {
		n, _ := binary.ReadUvarint(rest) // Paho has read the same bytes without an error.
		return int(n & (1<<28 - 1))
	}
	skipString()
	if p.QoS > 0 {
		rest.Next(2)
	}
	size := number()
	for rest = bytes.NewBuffer(rest.Next(size)); rest.Len() > 0; {
		switch rest.Next(1)[0] {
		case packets.PropSubscriptionIdentifier:
			ids = append(ids, number())
		case packets.PropPayloadFormat:
			rest.Next(1)
		case packets.PropTopicAlias:
			rest.Next(2)
		case packets.PropMessageExpiry:
			rest.Next(4)
		case packets.PropUser:
			skipString()
			skipString()
		default:
			skipString()
		}
	}
	return ids
}
