package web

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime/multipart"

	"github.com/valyala/fasthttp"
)

// Param is a parameter to look for. Its Value stays nil unless it is found.
type Param struct {
	Name  string
	Value []byte
}

type form []Param

// Form fills in params from the query and from a URL-encoded or multipart body,
// which wins. Nothing goes to disk, and nothing is decompressed.
func (x *Exchange) Form(params []Param) error {
	f := form(params)
	f.addEncoded(x.head.Query)
	header, body := &x.Request.Header, x.Request.Body()
	switch {
	case len(header.ContentEncoding()) > 0 && string(header.ContentEncoding()) != "identity":
		return errors.New("a compressed body is not understood")
	case len(header.MultipartFormBoundary()) > 0:
		return f.addMultipart(multipart.NewReader(bytes.NewReader(body), string(header.MultipartFormBoundary())))
	case bytes.HasPrefix(body, []byte("{")):
		return errors.New("the body must be a form, with the JSON in its message field")
	}
	f.addEncoded(bytes.TrimPrefix(bytes.TrimRight(body, "\r\n"), []byte("\ufeff")))
	return nil
}

// addEncoded skips the other parameters, so that a body of very many costs nothing.
func (f form) addEncoded(encoded []byte) {
	args := fasthttp.AcquireArgs()
	defer fasthttp.ReleaseArgs(args)
	for pair := range bytes.SplitSeq(encoded, []byte{'&'}) {
		args.ParseBytes(pair)
		for i := range f {
			if args.Has(f[i].Name) {
				f[i].Value = append([]byte{}, args.Peek(f[i].Name)...)
			}
		}
	}
}

func (f form) addMultipart(parts *multipart.Reader) error {
	for {
		part, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a body cut short
			return nil
		}
		for i := 0; err == nil && i < len(f); i++ {
			if f[i].Name == part.FormName() {
				f[i].Value, err = io.ReadAll(part)
			}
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
