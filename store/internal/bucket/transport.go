package bucket

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxIdleConnections = 64
	maxErrorBytes      = 64 << 10
	maxQueuedBytes     = 128 << 10
	maxPreambleBytes   = 4 << 10
)

// resultElement allows for servers that name these after the operation, as in ListObjectsV2Output.
var resultElement = regexp.MustCompile(`<(\w+:)?(List|Delete)\w+`)

var errStalled = errors.New("the connection stalled")

// watchdog ends a try that moves no byte for a time. A limit on the whole try would fail slow links.
type watchdog struct {
	timer *time.Timer
	limit time.Duration
}

type watchdogKey struct{}

func watch(ctx context.Context, limit time.Duration) (watched context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &watchdog{time.AfterFunc(limit, func() { cancel(errStalled) }), limit}
	return context.WithValue(ctx, watchdogKey{}, w), func() {
		w.timer.Stop()
		cancel(nil)
	}
}

// transport counts requests and bytes, feeds the watchdog, and catches replies that are not S3's.
type transport struct {
	base     *http.Transport
	counters *counters
}

func newTransport(roots *x509.CertPool, counters *counters) *transport {
	return &transport{counters: counters, base: &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: defaultStall, Control: limitQueue}).DialContext,
		TLSClientConfig:     &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout: defaultStall,
		MaxIdleConnsPerHost: maxIdleConnections,
		IdleConnTimeout:     90 * time.Second,
		DisableCompression:  true,
	}}
}

// limitQueue keeps the kernel from taking megabytes of an upload at once. While a slow line carried those, it would seem stalled.
func limitQueue(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxQueuedBytes) // A sandbox may not have it.
	})
}

func (t *transport) RoundTrip(request *http.Request) (*http.Response, error) {
	t.counters.request(request)
	w, _ := request.Context().Value(watchdogKey{}).(*watchdog)
	if request.Body != nil {
		request = request.Clone(request.Context())
		request.Body = &meteredBody{request.Body, w, t.counters, &t.counters.BytesSent}
	}
	reply, err := t.base.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	reply.Body = &meteredBody{reply.Body, w, t.counters, &t.counters.BytesReceived}
	if reply.StatusCode >= http.StatusMultipleChoices {
		return vetFailure(reply)
	}
	return vetSuccess(request, reply)
}

// vetSuccess keeps a page that welcomes all comers, such as a captive portal's, from passing for a stored
// object or an empty listing. S3 gives each object an ETag, and lists and deletes in XML.
func vetSuccess(request *http.Request, reply *http.Response) (*http.Response, error) {
	var err error
	genuine := reply.Header.Get("ETag") != "" || request.Method == http.MethodDelete
	if query := request.URL.Query(); query.Has("list-type") || query.Has("delete") {
		buffered := bufio.NewReaderSize(reply.Body, maxPreambleBytes)
		var start []byte
		if start, err = buffered.Peek(maxPreambleBytes); errors.Is(err, io.EOF) {
			err = nil
		}
		genuine = resultElement.Match(start)
		reply.Body = struct {
			io.Reader
			io.Closer
		}{buffered, reply.Body}
	}
	if err == nil && genuine {
		return reply, nil
	}
	reply.Body.Close()
	return nil, cmp.Or(err, error(&foreignReply{status: reply.StatusCode}))
}

// vetFailure lets only S3's own errors through. minio-go takes any 404 for a missing object, even a load
// balancer's during an outage, and that would look like lost data.
func vetFailure(reply *http.Response) (*http.Response, error) {
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxErrorBytes))
	if err := errors.Join(err, reply.Body.Close()); err != nil {
		return nil, err
	}
	var parsed struct {
		XMLName xml.Name `xml:"Error"`
		Code    string
	}
	plain := reply.StatusCode == http.StatusPreconditionFailed || reply.StatusCode == http.StatusRequestedRangeNotSatisfiable
	if !plain && (xml.Unmarshal(body, &parsed) != nil || parsed.Code == "") {
		return nil, &foreignReply{reply.StatusCode, bytes.Contains(body, []byte("HTTPS"))}
	}
	reply.Body = io.NopCloser(bytes.NewReader(body))
	return reply, nil
}

// foreignReply is one that no S3 server wrote.
type foreignReply struct {
	status   int
	wantsTLS bool
}

func (r *foreignReply) Error() string {
	return fmt.Sprintf("%d %s", r.status, http.StatusText(r.status))
}

type meteredBody struct {
	io.ReadCloser
	watchdog *watchdog
	counters *counters
	total    *int64
}

func (b *meteredBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	if n > 0 && b.watchdog != nil {
		b.watchdog.timer.Reset(b.watchdog.limit)
	}
	b.counters.add(b.total, n)
	return n, err
}
