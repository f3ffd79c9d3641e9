package beside

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"bczfs/fs/internal/control"
)

// tenant is the process behind a door.
type tenant interface {
	// keeper returns nil unless it has the store open.
	keeper() *keeper
	makeWay()
	whereMounted(snapshot string) string
}

// door lets other processes put questions to this one.
type door struct {
	data     dataDir
	mark     int64
	tenant   tenant
	listener *net.UnixListener
	cancel   context.CancelFunc
	serving  sync.WaitGroup
}

func openDoor(data dataDir, tenant tenant) (*door, error) {
	var random [8]byte
	_, _ = rand.Read(random[:]) // It never fails.
	d := &door{data: data, tenant: tenant, mark: doorMarks + int64(binary.LittleEndian.Uint64(random[:])%marksPerKind)}
	var err error
	if d.listener, err = net.ListenUnix("unix", doorAddress(d.mark)); err != nil {
		return nil, fmt.Errorf("listen for the mounts of snapshots: %w", err)
	}
	if err := data.mark(d.mark); err != nil {
		return nil, errors.Join(err, d.listener.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	d.cancel = cancel
	d.serving.Go(func() { d.accept(ctx) })
	return d, nil
}

// close hangs up on everyone, and waits for no one to listen.
func (d *door) close() {
	d.data.unmark(d.mark)
	d.cancel()
	_ = d.listener.Close() // It holds no data.
	d.serving.Wait()
}

func (d *door) accept(ctx context.Context) {
	for ctx.Err() == nil {
		conn, err := d.listener.AcceptUnix()
		if err != nil {
			// Descriptors may be short.
			sleep(ctx, retryTime)
			continue
		}
		d.serving.Go(func() {
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			if l, err := newLine(conn); err == nil {
				d.serve(ctx, l)
			}
		})
	}
}

func (d *door) serve(ctx context.Context, l *line) {
	if !l.admit(d.data) {
		return
	}
	for {
		var q Question
		if l.decoder.Decode(&q) != nil || d.answer(ctx, l, q) != nil {
			return
		}
	}
}

// Reading DATA is not enough to be shown an encrypted store: a guest gives a proof of its key, which is good for one door only.
// The host's tells a guest that they have the same key.
func hostProof(door int64) string  { return fmt.Sprint("host ", door) }
func guestProof(door int64) string { return fmt.Sprint("guest ", door) }

var readBuffers = sync.Pool{New: func() any { return new([maxReadBytes]byte) }}

func (d *door) answer(ctx context.Context, l *line, q Question) error {
	switch q.Kind {
	case makeWay:
		d.tenant.makeWay()
		return l.send(Answer{}, nil)
	case whereMounted:
		return l.send(Answer{Text: d.tenant.whereMounted(q.Name)}, nil)
	case hasStore:
		answer := Answer{}
		if k := d.tenant.keeper(); k != nil {
			answer = Answer{HasStore: true, Text: string(k.store.Prove(hostProof(d.mark)))}
		}
		return l.send(answer, nil)
	}
	k := d.tenant.keeper()
	if k == nil || !hmac.Equal(q.Proof, k.store.Prove(guestProof(d.mark))) {
		return errLeft
	}
	var into []byte
	if q.Count > 0 && (q.Kind == read || q.Kind == readAtOnce) {
		buffer := readBuffers.Get().(*[maxReadBytes]byte)
		defer readBuffers.Put(buffer)
		into = buffer[:min(q.Count, maxReadBytes)]
	}
	// A caller that has stopped reading a command's replies must not keep the keeper from leaving.
	if q.Kind == command {
		defer context.AfterFunc(k.staying, func() { _ = l.Close() })()
	}
	answer, err := k.ask(ctx, q, into, func(reply control.Reply) error { return l.send(Answer{Reply: &reply, More: true}, nil) })
	switch {
	case errors.Is(err, errLeft) || ctx.Err() != nil:
		return errLeft
	case err != nil:
		return l.send(Answer{Failure: failureOf(err)}, nil)
	}
	return l.send(answer, into[:answer.Count])
}

func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}
