package store

import (
	"bytes"
	"io"
	"io/fs"
	"net/http"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"bczfs/internal/s3test"
	"bczfs/store/internal/disk"
)

// recorder keeps all that is written to some DATAs or buckets, also what is later overwritten or deleted.
type recorder struct {
	t      testing.TB
	mu     sync.Mutex
	writes []recorded
}

// recorded is bytes of a file or an object. place is its DATA, or empty for a bucket.
type recorded struct {
	place, name string
	offset      int64
	data        []byte
}

func (r *recorder) add(place, name string, offset int64, data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.writes = append(r.writes, recorded{place, name, offset, slices.Clone(data)})
}

// sweep takes in what a DATA has now, for writers that cannot be watched.
func (r *recorder) sweep(data string) {
	err := fs.WalkDir(os.DirFS(data), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var contents []byte
			contents, err = os.ReadFile(filepath.Join(data, name))
			r.add(data, name, 0, contents)
		}
		return disk.IgnoreMissing(err)
	})
	if err != nil {
		r.t.Error(err)
	}
}

func (r *recorder) wrap(dir disk.Dir) disk.Dir { return recordedDir{dir, r} }

type recordedDir struct {
	disk.Dir
	recorder *recorder
}

func (d recordedDir) Create(name string) (disk.File, error) {
	d.recorder.add(d.Path("."), name, 0, nil)
	file, err := d.Dir.Create(name)
	return recordedFile{file, d, name}, err
}

func (d recordedDir) OpenForWriting(name string) (disk.File, error) {
	file, err := d.Dir.OpenForWriting(name)
	return recordedFile{file, d, name}, err
}

// Transact reads the whole file, since bbolt writes it past the seam. It writes no page twice in a transaction.
func (d recordedDir) Transact(name string, change func() error) error {
	failure := d.Dir.Transact(name, change)
	contents, err := os.ReadFile(d.Path(name))
	if d.recorder.add(d.Path("."), name, 0, contents); err != nil {
		d.recorder.t.Error(err)
	}
	return failure
}

type recordedFile struct {
	disk.File
	dir  recordedDir
	name string
}

func (f recordedFile) WriteAt(data []byte, offset int64) (int, error) {
	f.dir.recorder.add(f.dir.Path("."), f.name, offset, data)
	return f.File.WriteAt(data, offset)
}

// requestName stands for an object's key beside the line and the headers of a request.
const requestName = "request"

// listen records all that a machine sends to its bucket.
func (r *recorder) listen(m *machine) {
	m.proxy.SetService(func(_ http.ResponseWriter, request *http.Request) (answered bool) {
		head, _ := httputil.DumpRequest(request, false) // It fails only on a body.
		r.add("", requestName, 0, head)
		body, _ := io.ReadAll(request.Body) // What came before a failure has been sent too.
		request.Body = io.NopCloser(bytes.NewReader(body))
		if request.Header.Get("X-Amz-Decoded-Content-Length") != "" {
			body, _ = io.ReadAll(httputil.NewChunkedReader(bytes.NewReader(body)))
		}
		r.add("", strings.TrimPrefix(request.URL.Path, "/"+s3test.Bucket+"/"+m.site.prefix+"/"), 0, body)
		return false
	})
}
