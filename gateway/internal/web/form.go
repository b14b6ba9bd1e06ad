package web

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"slices"

	"github.com/valyala/fasthttp"
)

// Form is parameters by name.
type Form map[string][]byte

// Form returns the wanted parameters from the query and from a URL-encoded or
// multipart body, which wins. Nothing goes to disk, and nothing is decompressed.
func (x *Exchange) Form(wanted ...string) (Form, error) {
	form := make(Form, len(wanted))
	form.addEncoded(x.head.Query, wanted)
	header, body := &x.Request.Header, x.Request.Body()
	switch {
	case len(header.ContentEncoding()) > 0 && string(header.ContentEncoding()) != "identity":
		return nil, errors.New("a compressed body is not understood")
	case len(header.MultipartFormBoundary()) > 0:
		return form, form.addMultipart(multipart.NewReader(bytes.NewReader(body), string(header.MultipartFormBoundary())), wanted)
	case bytes.HasPrefix(body, []byte("{")):
		return nil, errors.New("the body must be a form, with the JSON in its message field")
	}
	form.addEncoded(bytes.TrimPrefix(bytes.TrimRight(body, "\r\n"), []byte("\ufeff")), wanted)
	return form, nil
}

// addEncoded skips the other parameters, so that a body of very many costs nothing.
func (f Form) addEncoded(encoded []byte, wanted []string) {
	args := fasthttp.AcquireArgs()
	defer fasthttp.ReleaseArgs(args)
	for pair := range bytes.SplitSeq(encoded, []byte{'&'}) {
		args.ParseBytes(pair)
		for _, name := range wanted {
			if args.Has(name) {
				f[name] = bytes.Clone(args.Peek(name))
			}
		}
	}
}

func (f Form) addMultipart(parts *multipart.Reader, wanted []string) error {
	for {
		part, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a body cut short
			return nil
		}
		if err == nil && slices.Contains(wanted, part.FormName()) {
			f[part.FormName()], err = io.ReadAll(part)
		}
		if err != nil {
			return fmt.Errorf("the multipart body is malformed: %w", err)
		}
	}
}

// QueryAll returns every value of a parameter of the URL.
func (x *Exchange) QueryAll(name string) (values []string) {
	for pair := range bytes.SplitSeq(x.head.Query, []byte{'&'}) {
		if value, found := Query(pair, name); found {
			values = append(values, value)
		}
	}
	return values
}
