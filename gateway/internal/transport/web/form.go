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
// which wins. Nothing goes to disk.
func (x *Exchange) Form(params []Param) error {
	f := form(params)
	f.addEncoded(x.head.Query)
	body := x.Request.Body()
	switch boundary := string(x.Request.Header.MultipartFormBoundary()); {
	case len(body) == 0:
	case boundary != "":
		return f.addMultipart(multipart.NewReader(bytes.NewReader(body), boundary))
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
