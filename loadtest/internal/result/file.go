package result

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	formatVersion = 1
	maxFileSize   = 64 << 20
)

type file struct {
	Format  int       `json:"format"`
	Results []*Result `json:"results"`
}

// WriteJSON writes results in the form that ReadJSON reads, on one line.
func WriteJSON(w io.Writer, results []*Result) error {
	return json.NewEncoder(w).Encode(file{formatVersion, results})
}

// ReadJSON reads one or more reports that follow each other, as appending to a file leaves them. It follows a
// byte-order mark, which PowerShell adds when it redirects output.
func ReadJSON(r io.Reader) ([]*Result, error) {
	data, err := io.ReadAll(io.LimitReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)), maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileSize {
		return nil, errors.New("not a report of signalbox bench --json: it is larger than 64 MiB")
	}
	if !utf8.Valid(data) {
		return nil, errors.New("not a report of signalbox bench --json: it is not UTF-8")
	}
	var results []*Result
	for decoder := json.NewDecoder(bytes.NewReader(data)); decoder.More() || len(results) == 0; {
		var f file
		err := decoder.Decode(&f)
		if f.Format > formatVersion {
			return nil, fmt.Errorf("the report has format %d, and this signalbox reads format %d", f.Format, formatVersion)
		}
		if errors.Is(err, io.EOF) {
			err = errors.New("it is empty")
		} else if err == nil {
			err = f.check()
		}
		if err != nil {
			return nil, fmt.Errorf("not a report of signalbox bench --json: %w", err)
		}
		results = append(results, f.Results...)
	}
	for _, r := range results {
		r.Derive()
	}
	return results, nil
}

func (f *file) check() error {
	if f.Format != formatVersion || len(f.Results) == 0 {
		return errors.New(`it has no "format" or no "results"`)
	}
	for i, r := range f.Results {
		if r == nil || r.Workload == "" || r.Protocol == "" || len(r.Runs) == 0 || r.Start.IsZero() || r.Seconds <= 0 {
			return fmt.Errorf(`result %d has no "workload", "protocol", "runs", "start" or "seconds"`, i+1)
		}
	}
	return nil
}
