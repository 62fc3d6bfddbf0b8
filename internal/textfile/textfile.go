// Package textfile reads files that people write, however their editor saved
// them: with a byte-order mark, as UTF-16, or with CRLF line ends.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// Read returns the file as UTF-8 with LF line ends.
func Read(path string, limit int64) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	return ReadFrom(f, path, limit)
}

// ReadFrom is Read for an open stream; name stands for it in errors.
func ReadFrom(r io.Reader, name string, limit int64) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(data)) > limit {
		return "", fmt.Errorf("%s is larger than the limit of %d bytes", name, limit)
	}
	if utf16 := utf16Encoding(data); utf16 != nil {
		if len(data)%2 != 0 {
			return "", errors.New(name + " looks like UTF-16 but is cut short: save it again, as UTF-8")
		}
		if data, err = utf16.NewDecoder().Bytes(data); err != nil {
			return "", fmt.Errorf("%s: %w", name, err)
		}
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(string(data), "\uFEFF"))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("%s:%d: this line is not UTF-8 or UTF-16 text: save the file as UTF-8", name, i+1)
		}
	}
	return text, nil
}

// utf16Encoding goes by the byte-order mark or, without one, by the zero byte
// that an opening ASCII character has in UTF-16.
func utf16Encoding(data []byte) encoding.Encoding {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
