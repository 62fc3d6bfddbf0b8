package a2a

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// wrappedData marks a 0.3 data part whose real value is under "value", since
// 0.3 allows only objects. The official SDKs use the same mark.
const wrappedData = "data_part_compat"

var errOneContent = errors.New("a part must hold exactly one of text, file bytes, a file URL or data")

// Each wire type holds the fields of both versions.
type wirePart struct {
	Kind      string          `json:"kind,omitzero"`
	Text      *string         `json:"text,omitzero"`
	Raw       *string         `json:"raw,omitzero"`
	URL       *string         `json:"url,omitzero"`
	Data      json.RawMessage `json:"data,omitzero"`
	File      *wireFile       `json:"file,omitzero"`
	Filename  string          `json:"filename,omitzero"`
	MediaType string          `json:"mediaType,omitzero"`
	Metadata  Metadata        `json:"metadata,omitempty"`
}

type wireFile struct {
	Bytes    *string `json:"bytes,omitzero"`
	URI      *string `json:"uri,omitzero"`
	Name     string  `json:"name,omitzero"`
	MimeType string  `json:"mimeType,omitzero"`
}

type wireWrapper struct {
	Value json.RawMessage `json:"value"`
}

func (p Part) wire(v Version) wirePart {
	w := wirePart{Metadata: p.Metadata}
	switch p.Kind {
	case TextPart:
		w.Text = &p.Text
	case BytesPart:
		w.Raw = new(base64.StdEncoding.EncodeToString(p.Bytes))
	case URLPart:
		w.URL = &p.URL
	case DataPart:
		w.Data = p.Data
		if len(w.Data) == 0 {
			w.Data = json.RawMessage("null")
		}
	}
	if v == V1 {
		w.Filename, w.MediaType = p.Filename, p.MediaType
		return w
	}
	switch p.Kind {
	case TextPart:
		w.Kind = "text"
	case BytesPart, URLPart:
		w.Kind, w.File = "file", &wireFile{Bytes: w.Raw, URI: w.URL, Name: p.Filename, MimeType: p.MediaType}
		w.Raw, w.URL = nil, nil
	case DataPart:
		w.Kind = "data"
		if bytes.HasPrefix(bytes.TrimSpace(w.Data), []byte("{")) {
			break
		}
		// Data that is not JSON stays as it is, and fails when the part is written.
		if wrapped, err := strictjson.Marshal(wireWrapper{w.Data}); err == nil {
			w.Data, w.Metadata = wrapped, Metadata{}
			maps.Copy(w.Metadata, p.Metadata)
			w.Metadata[wrappedData] = json.RawMessage("true")
		}
	}
	return w
}

func (w wirePart) model() (Part, error) {
	p := Part{Filename: w.Filename, MediaType: w.MediaType, Metadata: w.Metadata}
	if w.File != nil {
		if w.Raw != nil || w.URL != nil {
			return p, errOneContent
		}
		w.Raw, w.URL = w.File.Bytes, w.File.URI
		p.Filename, p.MediaType = w.File.Name, w.File.MimeType
	}
	contents, kind := 0, ""
	if w.Text != nil {
		contents, kind, p.Text = contents+1, "text", *w.Text
	}
	if w.URL != nil {
		contents, kind, p.Kind, p.URL = contents+1, "file", URLPart, *w.URL
	}
	if w.Raw != nil {
		content, err := decodeBase64(*w.Raw)
		if err != nil {
			return p, errors.New("a file's bytes are not base64")
		}
		contents, kind, p.Kind, p.Bytes = contents+1, "file", BytesPart, content
	}
	// A null is content only when it stands alone; beside a text it is a blank.
	if w.Data != nil && (contents == 0 || !strictjson.IsNull(w.Data)) {
		contents, kind, p.Kind, p.Data = contents+1, "data", DataPart, w.Data
		p.unwrap()
	}
	if contents != 1 {
		return p, errOneContent
	}
	if cmp.Or(w.Kind, kind) != kind {
		return p, fmt.Errorf("a part of kind %.20q holds %s", w.Kind, kind)
	}
	return p, nil
}

func (p *Part) unwrap() {
	var wrapper wireWrapper
	if string(p.Metadata[wrappedData]) != "true" || strictjson.Unmarshal(p.Data, &wrapper) != nil || wrapper.Value == nil {
		return
	}
	p.Data = wrapper.Value
	if delete(p.Metadata, wrappedData); len(p.Metadata) == 0 {
		p.Metadata = nil
	}
}

// decodeBase64 takes both alphabets, padded or not, as ProtoJSON does.
func decodeBase64(text string) ([]byte, error) {
	text = strings.TrimRight(text, "=")
	if strings.ContainsAny(text, "-_") {
		return base64.RawURLEncoding.DecodeString(text)
	}
	return base64.RawStdEncoding.DecodeString(text)
}

func toWire[M, W any](models []M, v Version, convert func(M, Version) W) []W {
	out := make([]W, len(models))
	for i, m := range models {
		out[i] = convert(m, v)
	}
	return out
}

func fromWire[W, M any](wires []W, convert func(W) (M, error)) ([]M, error) {
	if len(wires) == 0 {
		return nil, nil
	}
	out := make([]M, len(wires))
	for i, w := range wires {
		var err error
		if out[i], err = convert(w); err != nil {
			return nil, err
		}
	}
	return out, nil
}
