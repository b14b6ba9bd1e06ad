package jsonscan

import (
	"bytes"
	"unicode/utf16"
	"unicode/utf8"
)

// Text returns the content of a valid JSON value that is a string. It
// allocates only when the string has escapes. ok is false for any other value,
// and for a string with half a surrogate pair, which has no UTF-8 form: text
// then holds U+FFFD in its place.
func Text(value []byte) (text []byte, ok bool) {
	if len(value) < 2 || value[0] != '"' {
		return nil, false
	}
	text = value[1 : len(value)-1]
	if bytes.IndexByte(text, '\\') < 0 {
		return text, true
	}
	return unescape(text)
}

func unescape(in []byte) (out []byte, ok bool) {
	out, ok = make([]byte, 0, len(in)), true
	for {
		plain, rest, found := bytes.Cut(in, []byte{'\\'})
		out = append(out, plain...)
		if !found {
			return out, ok
		}
		if rest[0] != 'u' {
			out = append(out, "\"\\/\b\f\n\r\t"[bytes.IndexByte([]byte(`"\/bfnrt`), rest[0])])
			in = rest[1:]
			continue
		}
		r := hex4(rest[1:])
		in = rest[5:]
		if utf16.IsSurrogate(r) {
			var low rune
			if bytes.HasPrefix(in, []byte(`\u`)) {
				low = hex4(in[2:])
			}
			r = utf16.DecodeRune(r, low)
			if r == utf8.RuneError {
				ok = false
			} else {
				in = in[6:]
			}
		}
		out = utf8.AppendRune(out, r)
	}
}

// hex4 reads four hexadecimal digits, or returns -1.
func hex4(b []byte) (r rune) {
	if len(b) < 4 {
		return -1
	}
	for _, c := range b[:4] {
		switch lower := c | 0x20; {
		case isDigit(c):
			r = r<<4 | rune(c-'0')
		case 'a' <= lower && lower <= 'f':
			r = r<<4 | rune(lower-'a'+10)
		default:
			return -1
		}
	}
	return r
}

// AppendString appends text as a JSON string. Bytes that are not UTF-8 become
// U+FFFD.
func AppendString[T string | []byte](dst []byte, text T) []byte {
	const digits = "0123456789abcdef"
	dst = append(dst, '"')
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"' || c == '\\':
			dst = append(dst, '\\', c)
		case c == '\n':
			dst = append(dst, '\\', 'n')
		case c < ' ':
			dst = append(dst, '\\', 'u', '0', '0', digits[c>>4], digits[c&15])
		case c < utf8.RuneSelf:
			dst = append(dst, c)
		default:
			r, size := utf8.DecodeRuneInString(string(text[i:min(i+utf8.UTFMax, len(text))]))
			dst = utf8.AppendRune(dst, r)
			i += size - 1
		}
	}
	return append(dst, '"')
}

// Flatten turns the line breaks of valid JSON into spaces, in place. They can
// only stand between tokens, so the value stays the same.
func Flatten(value []byte) {
	for _, lineBreak := range [...]byte{'\n', '\r'} {
		for rest := value; ; {
			i := bytes.IndexByte(rest, lineBreak)
			if i < 0 {
				break
			}
			rest[i], rest = ' ', rest[i+1:]
		}
	}
}

// Trim returns valid JSON without the byte-order mark and white space around it.
func Trim(data []byte) []byte { return bytes.Trim(data, " \t\r\n\ufeff") }

// Texts returns the contents of a JSON array of strings. ok is false for any
// other value, and if Text refuses an element.
func Texts(value []byte) (texts []string, ok bool) {
	elements, err := Array(nil, value)
	if err != nil {
		return nil, false
	}
	texts = make([]string, len(elements))
	for i, element := range elements {
		text, ok := Text(element)
		if !ok {
			return nil, false
		}
		texts[i] = string(text)
	}
	return texts, true
}
