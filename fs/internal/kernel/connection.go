package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A program waits for each small request, so its latency is what counts, and most
// of that is the waking of threads. go-fuse's own loop keeps several blocked on the
// device and wakes a cold one each time. Here one worker listens, answers what it
// receives itself, and listens again, without sleeping while requests keep coming.
// It calls in another only for a slow request or when several callers are waiting.
const (
	maxWorkers = 32
	// stallTime is how long a request that turns out slow can hold up the others.
	stallTime = 3 * time.Millisecond
	// A worker gives up its turn before Go's scheduler takes it, after which that would watch it closely, waking a thread every 20 µs.
	turnTime = 4 * time.Millisecond
	// A second worker costs more than it gains for reads of up to this size, which are all that an ordinary user's mount gets.
	smallReadBytes = 128 << 10
)

// Connection serves one mount.
type Connection struct {
	protocol   *fuse.ProtocolServer
	filesystem Filesystem
	log        *slog.Logger
	// device is non-blocking, and stop is an eventfd that ends a sleep on it.
	device, stop int
	// number is the device number of the mount.
	number     atomic.Uint64
	minor      uint32
	unchanging bool
	// doorman is nil if the kernel decides who may come in.
	doorman *doorman
	// closeMu keeps notices from being written to a closed descriptor.
	closeMu sync.RWMutex
	closed  bool
	// namespace is two descriptors of the mount namespace, or -1.
	namespace  [2]int
	courier    courierLink
	traffic    traffic
	largeReads largeReads

	// listening is the right to read the device, and guards spinPause and spinSkips.
	listening            atomic.Bool
	spinPause, spinSkips int
	received             atomic.Uint64
	lastCaller           atomic.Uint32

	workers     sync.WaitGroup
	workerCount atomic.Int32
	buffers     sync.Pool
	wakeWatch   chan struct{}
	ending      sync.Once
	ended       chan struct{}
}

const pageBytes = 4096

// buffers puts the data of a read or a write at the start of a page, since the kernel copies it page by page.
type buffers struct {
	request, reply []byte
}

func newBuffers(requestBytes int) *buffers {
	length := pageBytes + requestBytes + pageBytes
	both := make([]byte, 2*length)
	return &buffers{request: both[:length:length], reply: both[length:]}
}

func (b *buffers) in() []byte { return b.request[pageBytes-writeHeaderBytes:] }

func (b *buffers) out() []byte { return b.reply[pageBytes-outHeaderBytes:] }

// Filesystem answers requests.
type Filesystem interface {
	fuse.RawFileSystem
	// Connect is called before the first, and returns what to ask of the kernel.
	Connect(*Connection) *fuse.MountOptions
	// While it has spare work and no request waits, a worker does a short step of that.
	HasSpareWork() bool
	DoSpareWork()
	// SyncFS answers sync and syncfs, and comes before an unmount or a remount. Not every mount hears of them.
	SyncFS(caller uint32) fuse.Status
}

// Serve mounts a filesystem, and returns once it is usable.
func Serve(mount Mount, filesystem Filesystem, log *slog.Logger) (*Connection, error) {
	device, err := mount.attach()
	if err != nil {
		return nil, err
	}
	c := &Connection{filesystem: filesystem, unchanging: mount.Unchanging, log: log, wakeWatch: make(chan struct{}, 1), ended: make(chan struct{})}
	if mount.OnlyRoot {
		c.doorman = &doorman{owner: uint32(unix.Geteuid())}
	}
	c.buffers.New = func() any { return newBuffers(mount.requestBytes()) }
	if err := c.greet(device, mount.requestBytes()); err != nil {
		c.close()
		return nil, errors.Join(fmt.Errorf("greet the kernel: %w", err), Unmount(mount.Point, true))
	}
	c.summon()
	c.workers.Go(c.watch)
	return c, nil
}

// Minor is the kernel's version of the protocol.
func (c *Connection) Minor() uint32 { return c.minor }

// greet answers the kernel's first request, which settles what both sides can do.
func (c *Connection) greet(device, requestBytes int) error {
	var stopErr, err error
	c.stop, stopErr = unix.Eventfd(0, unix.EFD_CLOEXEC)
	if c.device, c.namespace, err = holdNamespaceAround(device); err != nil {
		return fmt.Errorf("open the mount namespace: %w; mount /proc", err)
	}
	if err := errors.Join(stopErr, unix.SetNonblock(c.device, true)); err != nil {
		return err
	}
	b := c.buffers.Get().(*buffers)
	defer c.buffers.Put(b)
	request, _, err := c.receive(b.in())
	if err == nil {
		c.minor = binary.NativeEndian.Uint32(request[initMinorAt:])
		options := c.filesystem.Connect(c)
		options.MaxWrite, options.ExtraCapabilities = requestBytes, options.ExtraCapabilities|hasSyncfs
		c.protocol = fuse.NewProtocolServer(c.filesystem, options)
		c.answer(request, b.out())
	}
	return err
}

// summon starts a worker, unless there are too many.
func (c *Connection) summon() {
	if c.workerCount.Add(1) > maxWorkers {
		c.workerCount.Add(-1)
		return
	}
	c.workers.Go(func() {
		defer c.workerCount.Add(-1)
		c.work()
	})
}

// work serves until it finds another worker listening.
func (c *Connection) work() {
	var b *buffers
	turnStart := time.Now()
	for c.listening.CompareAndSwap(false, true) {
		if b == nil {
			b = c.buffers.Get().(*buffers)
			defer c.buffers.Put(b)
		}
		request, queued, err := c.receive(b.in())
		if err != nil {
			// It keeps the right to listen, so no other worker will.
			c.end(err)
			return
		}
		c.received.Add(1)
		// It is counted before the next is read, so an answer to a later request vouches for the count.
		var counted *tally
		if request != nil {
			counted = c.traffic.begin(request)
		}
		c.traffic.taking.Store(false)
		c.listening.Store(false)
		select {
		case c.wakeWatch <- struct{}{}:
		default:
		}
		if request == nil {
			c.filesystem.DoSpareWork()
		} else {
			c.serve(request, queued, b.out())
		}
		if counted != nil {
			counted.ended.Add(1)
		}
		if time.Since(turnStart) > turnTime {
			runtime.Gosched()
			turnStart = time.Now()
		}
	}
}

func (c *Connection) serve(request []byte, queued bool, out []byte) {
	caller := binary.NativeEndian.Uint32(request[callerAt:])
	if otherCaller := caller != 0 && c.lastCaller.Swap(caller) != caller; c.holdsUpOthers(request) || queued && otherCaller {
		c.summon()
	}
	c.answer(request, out)
}

func (c *Connection) holdsUpOthers(request []byte) bool {
	switch opcode(request) {
	case opFsync, opFsyncDir, opSyncfs, opIoctl:
		return true
	case opRead:
		return binary.NativeEndian.Uint32(request[readSizeAt:]) > smallReadBytes && int(c.workerCount.Load()) < c.largeReads.workers(runtime.NumCPU())
	}
	return false
}

func (c *Connection) answer(request, out []byte) {
	var n int
	var status fuse.Status
	var begun time.Time
	if opcode(request) == opRead && binary.NativeEndian.Uint32(request[readSizeAt:]) > smallReadBytes {
		begun = time.Now()
	}
	switch op := opcode(request); {
	case c.doorman != nil && !c.doorman.admits(request):
		status = fuse.EACCES
	case c.unchanging && (changesName(op) || changesInode(op)):
		status = fuse.EROFS
	case op == opInterrupt:
		status = fuse.ENOSYS // No request can be abandoned, and this tells the kernel not to ask again.
	case op == opSyncfs:
		n, status = outHeaderBytes, c.filesystem.SyncFS(binary.NativeEndian.Uint32(request[callerAt:]))
		putOutHeader(out[:n], 0, binary.NativeEndian.Uint64(request[uniqueAt:]))
	default:
		hideReservedName(request)
		n, status = c.protocol.HandleRequest([][]byte{request}, [][]byte{out})
		if c.doorman != nil && status.Ok() && n > outHeaderBytes {
			expireAttributes(op, out[outHeaderBytes:n])
		}
	}
	if !status.Ok() {
		n = outHeaderBytes
		putOutHeader(out[:n], -int32(status), binary.NativeEndian.Uint64(request[uniqueAt:]))
	}
	if n == 0 {
		return
	}
	if !begun.IsZero() {
		ready := time.Now()
		defer func() { c.largeReads.note(ready.Sub(begun), time.Since(ready)) }()
	}
	// The request or the whole mount may have gone meanwhile.
	if _, err := unix.Write(c.device, out[:n]); err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		c.log.Warn("the kernel refused an answer", "opcode", opcode(request), "error", err)
	}
}

// watch calls in a worker when none has listened for a while. It sleeps while the mount is idle.
func (c *Connection) watch() {
	for {
		select {
		case <-c.ended:
			return
		case <-c.wakeWatch:
		}
		for {
			seen := c.received.Load()
			time.Sleep(stallTime)
			if c.received.Load() != seen {
				continue
			}
			if c.listening.Load() {
				break
			}
			c.summon()
		}
	}
}

func (c *Connection) end(cause error) {
	c.ending.Do(func() {
		if !errors.Is(cause, errStopped) && !errors.Is(cause, unix.ENODEV) {
			c.log.Error("lost the connection to the kernel", "error", cause)
		}
		close(c.ended)
		_, _ = unix.Write(c.stop, []byte{1, 1, 1, 1, 1, 1, 1, 1}) // An eventfd this far from full takes any count.
		c.courier.mu.Lock()
		defer c.courier.mu.Unlock()
		c.courier.dismiss()
	})
}

// Ended is closed by an unmount or Stop. Wait then still waits for each request.
func (c *Connection) Ended() <-chan struct{} { return c.ended }

// StepAside is for a request that may wait long. Until back is called it does not count among the
// workers, and another listens in its place. It still holds its buffers, so callers bound how many do this.
func (c *Connection) StepAside() (back func()) {
	c.workerCount.Add(-1)
	if !c.listening.Load() {
		c.summon()
	}
	return func() { c.workerCount.Add(1) }
}

// Stop makes Wait return without an unmount.
func (c *Connection) Stop() { c.end(errStopped) }

// Wait returns after an unmount or Stop, once no request is in progress. All later use of the mount fails.
func (c *Connection) Wait() {
	<-c.ended
	c.workers.Wait()
	c.close()
}

func (c *Connection) close() {
	c.closeMu.Lock()
	defer c.closeMu.Unlock()
	c.closed = true
	for _, fd := range []int{c.device, c.stop, c.namespace[0], c.namespace[1]} {
		_ = unix.Close(fd) // None holds data.
	}
}
