package policies

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// decodeText returns a saved text file as UTF-8 with plain line ends.
func decodeText(data []byte) ([]byte, error) {
	text, err := toUTF8(data)
	if err != nil {
		return nil, err
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	// Files that were joined have a mark where each began, and old editors end with Ctrl-Z.
	text = bytes.ReplaceAll(bytes.TrimLeft(text, "\ufeff"), []byte("\n\ufeff"), []byte("\n"))
	text = bytes.TrimRight(text, "\x1a\x00")
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d is in an unknown encoding; save the file as UTF-8", number)
		}
	}
	return text, nil
}

// toUTF8 knows UTF-16 by its mark, or by the zero half of the ASCII character that such a file starts with.
func toUTF8(data []byte) ([]byte, error) {
	if len(data) < 4 {
		return data, nil
	}
	var order unicode.Endianness
	switch {
	case data[0]|data[1] == 0 || data[2]|data[3] == 0:
		return nil, errors.New("it is not UTF-8 or UTF-16 text; save the file as UTF-8")
	case data[0] == 0xff && data[1] == 0xfe || data[1] == 0:
		order = unicode.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff || data[0] == 0:
		order = unicode.BigEndian
	default:
		return data, nil
	}
	return unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
}
