package beside

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"bczfs/fs/internal/control"
	"bczfs/store"
)

const (
	retryTime = 20 * time.Millisecond
	// troubleTime lets a process that hangs up because it is leaving get out of the way.
	troubleTime = time.Second
	// A mounted snapshot waits this long for a process that has the store but no door: one that opens, repairs or closes it.
	handoverTime = 10 * time.Minute
	afreshTime   = time.Minute
	// maxKeepers ends a question that brings down each process that is asked.
	maxKeepers = 16
)

// source is a keeper, or a guest of one.
type source interface {
	ask(ctx context.Context, q Question, into []byte, tell func(control.Reply) error) (Answer, error)
	leave()
}

// View reads a snapshot from whoever has the store. The snapshot cannot be deleted until it is closed.
type View struct {
	Found
	data    dataDir
	options store.Options
	name    string
	door    *door
	// where returns the mount point, or "" once that has been unmounted.
	where atomic.Pointer[func() string]

	// stopOpening ends a wait for the bucket, which must not hold up whoever wants the store.
	stopOpening atomic.Pointer[context.CancelFunc]

	// turn is held to change current, and guards the times. It is a channel so that a wait for it can end.
	turn                                  chan struct{}
	current                               atomic.Pointer[source]
	soughtAt, waitingSince, troubledSince time.Time
	patience                              time.Duration
}

// OpenView waits up to patience for a process that has the store but no door.
func OpenView(ctx context.Context, path, name string, options store.Options, patience time.Duration) (*View, error) {
	data, err := openData(path)
	if err != nil {
		return nil, err
	}
	options.ReadOnly = true
	v := &View{data: data, options: options, name: name, turn: make(chan struct{}, 1), patience: patience}
	if v.door, err = openDoor(data, v); err != nil {
		return nil, errors.Join(err, data.Close())
	}
	var answer Answer
	if err = data.mark(snapshotMark(name)); err == nil {
		answer, err = v.Ask(ctx, Question{Kind: find, Name: name})
	}
	if err != nil {
		return nil, errors.Join(err, v.Close())
	}
	v.Found, v.patience = *answer.Found, handoverTime
	return v, nil
}

// Snapshot returns its name.
func (v *View) Snapshot() string { return v.name }

// Mounted gives the view what says where it is mounted, or "" once it is not.
func (v *View) Mounted(where func() string) { v.where.Store(&where) }

// Ask uses ctx only if it has to wait.
func (v *View) Ask(ctx context.Context, q Question) (Answer, error) { return v.ask(ctx, q, nil, nil) }

// Read is store.Store.Read.
func (v *View) Read(ctx context.Context, ino uint64, offset int64, into []byte) (int, error) {
	if len(into) > maxReadBytes {
		return 0, fmt.Errorf("a read of %d bytes is too large", len(into))
	}
	answer, err := v.ask(ctx, Question{Kind: read, Ino: ino, Offset: uint64(offset), Count: len(into)}, into, nil)
	return answer.Count, err
}

// ReadAtOnce reads the start of a file, unless that takes a wait.
func (v *View) ReadAtOnce(ino uint64, into []byte) (int, error) {
	answer, err := v.ask(ended, Question{Kind: readAtOnce, Ino: ino, Count: len(into)}, into, nil)
	return answer.Count, err
}

// Run has a command run where the store is.
func (v *View) Run(ctx context.Context, ino uint64, viewer store.Viewer, r control.Request, tell func(control.Reply) error) (control.Reply, error) {
	answer, err := v.ask(ctx, Question{Kind: command, Ino: ino, Command: &Command{viewer, r}}, nil, tell)
	if err != nil {
		return control.Reply{}, err
	}
	return *answer.Reply, nil
}

func (v *View) ask(ctx context.Context, q Question, into []byte, tell func(control.Reply) error) (answer Answer, err error) {
	q.View = v.View
	told := false
	for range maxKeepers {
		var from *source
		if from, err = v.source(ctx); err != nil {
			return Answer{}, err
		}
		answer, err = (*from).ask(ctx, q, into, func(reply control.Reply) error {
			told = true
			return tell(reply)
		})
		if !errors.Is(err, errLeft) {
			break
		}
		// A keeper of its own has been taken away already.
		if _, isGuest := (*from).(*guest); isGuest && v.current.CompareAndSwap(from, nil) {
			(*from).leave()
		}
		if told {
			return Answer{}, fmt.Errorf("%w; run the command again", errLeft)
		}
	}
	return answer, err
}

func (v *View) source(ctx context.Context) (*source, error) {
	for {
		if from := v.current.Load(); from != nil {
			return from, nil
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case v.turn <- struct{}{}:
		}
		from, err := v.seek(ctx)
		<-v.turn
		if from != nil || err != nil {
			return from, err
		}
		sleep(ctx, retryTime)
	}
}

// seek returns nothing if it is worth trying again. The caller has the turn.
func (v *View) seek(ctx context.Context) (*source, error) {
	if from := v.current.Load(); from != nil {
		return from, nil
	}
	// Trouble that no one has waited on since may be over, and another begun.
	if time.Since(v.soughtAt) > afreshTime {
		v.waitingSince, v.troubledSince = time.Time{}, time.Time{}
	}
	defer func() { v.soughtAt = time.Now() }()
	var found source
	var trouble error
	switch opened, err := v.openStore(ctx); {
	case err == nil:
		found = newKeeper(opened)
	case !errors.Is(err, store.ErrInUse):
		return nil, err
	default:
		if err := v.options.Unlocker.Unlock(v.Path()); err != nil {
			return nil, err
		}
		var host *guest
		if host, trouble = v.data.findHost(ctx, v.options.Unlocker); host != nil {
			found = host
		}
	}
	if found != nil {
		v.waitingSince, v.troubledSince = time.Time{}, time.Time{}
		v.current.Store(&found)
		return &found, nil
	}
	switch waited, troubled := lasted(&v.waitingSince, true), lasted(&v.troubledSince, trouble != nil); {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case troubled > troubleTime:
		return nil, &HeldError{trouble}
	case waited >= v.patience:
		return nil, &HeldError{errNoDoor}
	}
	return nil, nil
}

var errNoDoor = errors.New("the process that has it shows no snapshots; wait for bczfs fsck --repair or the last mount's uploads, or mount the live store again")

// lasted returns how long something has held without a break.
func lasted(since *time.Time, holds bool) time.Duration {
	switch {
	case !holds:
		*since = time.Time{}
		return 0
	case since.IsZero():
		*since = time.Now()
	}
	return time.Since(*since)
}

func (v *View) openStore(ctx context.Context) (*store.Store, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if v.stopOpening.Store(&cancel); v.data.isMarked(wantedMark) {
		return nil, store.ErrInUse
	}
	path, err := v.data.path()
	if err != nil {
		return nil, err
	}
	opened, err := store.Open(ctx, path, v.options)
	if err != nil && ctx.Err() != nil {
		return nil, store.ErrInUse
	}
	if err == nil && v.options.Unlocker.HasKey() && opened.Prove("") == nil {
		return nil, errors.Join(errors.New("DATA has been replaced with a store that is not encrypted; unmount the snapshot"), opened.Close())
	}
	return opened, err
}

func (v *View) keeper() *keeper {
	if from := v.current.Load(); from != nil {
		own, _ := (*from).(*keeper)
		return own
	}
	return nil
}

func (v *View) makeWay() {
	if stop := v.stopOpening.Load(); stop != nil {
		(*stop)()
	}
	v.turn <- struct{}{}
	defer func() { <-v.turn }()
	if own := v.keeper(); own != nil {
		v.current.Store(nil)
		own.leave()
		_ = own.store.Close() // It has only read.
	}
}

func (v *View) whereMounted(snapshot string) string {
	where := v.where.Load()
	if snapshot != v.name || where == nil {
		return ""
	}
	point := (*where)()
	if point == "" {
		v.data.unmark(snapshotMark(v.name))
	}
	return point
}

// RemoteStatus is store.Store.RemoteStatus while this process has the store.
func (v *View) RemoteStatus() (status store.RemoteStatus, attached bool) {
	own := v.keeper()
	if own == nil {
		return status, false
	}
	own.mu.RLock()
	defer own.mu.RUnlock()
	if own.staying.Err() != nil {
		return status, false
	}
	return own.store.RemoteStatus()
}

// OpenInData is store.Store.OpenInData.
func (v *View) OpenInData(name string) (*os.File, error) { return v.data.open(name) }

// Path returns where DATA is now, or "".
func (v *View) Path() string {
	path, _ := v.data.path()
	return path
}

// Close must come after the last question.
func (v *View) Close() error {
	v.data.unmark(snapshotMark(v.name))
	v.makeWay()
	v.door.close()
	if from := v.current.Swap(nil); from != nil {
		(*from).leave()
	}
	return v.data.Close()
}
