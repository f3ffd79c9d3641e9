package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/beside"
	"bczfs/fs/internal/control"
	"bczfs/store"
)

// ErrNotMounted reports a path that is not on a bczfs mount.
var ErrNotMounted = errors.New("not on a bczfs mount")

// Client asks a mount's daemon about one file or directory, or else a store that it has opened about its root. It is safe for concurrent use.
type Client struct {
	// Mount is the mount that the file or directory is on.
	Mount Mounted
	file  *os.File
	// through is the mount that file was opened on, which may be a bind mount. It is nil if the table does not show that.
	through *mountinfo.Info
	// source is as for control.Call.
	source string
	// restricted says that the caller has no authority over the store.
	restricted bool
	// opened takes the place of all the rest for a store that is not mounted.
	opened *beside.Store
}

// Open opens a store that is not mounted. Its snapshots may be.
func Open(ctx context.Context, data string, options store.Options) (*Client, error) {
	opened, err := beside.Open(ctx, data, options)
	if err != nil {
		return nil, err
	}
	return &Client{opened: opened}, nil
}

// Dial opens a file or directory on a mount.
func Dial(path string) (*Client, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return nil, explainDead(fmt.Errorf("%q: %w", path, err))
	}
	mounts, err := mountsOfDevice(stat.Dev)
	if len(mounts) == 0 {
		return nil, fmt.Errorf("%q: %w", path, errors.Join(err, ErrNotMounted))
	}
	if fileType := stat.Mode & unix.S_IFMT; fileType != unix.S_IFDIR && fileType != unix.S_IFREG {
		return nil, fmt.Errorf("%q is neither a directory nor a regular file, so it has no contents to ask about", path)
	}
	file, err := openFile(path, unix.O_RDONLY)
	if err != nil {
		return nil, explainDead(err)
	}
	client := &Client{Mount: describe(mounts[0]), file: file}
	if client.through, _ = mountOf(file, mounts); client.through == nil || !isReadOnlyPart(client.through) {
		client.source = client.Mount.Data
	}
	// DATA may have been renamed. A daemon that cannot say so fails the next call.
	answer, _ := client.call(context.Background(), control.Request{Operation: control.Describe})
	client.Mount.Data, client.restricted = cmp.Or(answer.Data, client.Mount.Data), answer.Restricted
	return client, nil
}

// isReadOnlyPart reports a read-only bind mount of a subdirectory. Whoever was handed that is not meant to run the store.
func isReadOnlyPart(mount *mountinfo.Info) bool {
	return mount.Root != "/" && flagsIn(mount.Options)&^flagsIn(mount.VFSOptions)&unix.MS_RDONLY != 0
}

func isDead(err error) bool {
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

func explainDead(err error) error {
	if isDead(err) {
		return fmt.Errorf("%w: the daemon has gone; run the same bczfs mount command again", err)
	}
	return err
}

// Close releases the file or directory, which keeps the mount busy until then.
func (c *Client) Close() error {
	if c.opened != nil {
		return c.opened.Close()
	}
	return c.file.Close()
}

// call is for a job with one reply.
func (c *Client) call(ctx context.Context, r control.Request) (answer control.Reply, err error) {
	err = c.follow(ctx, r, func(only control.Reply) error {
		answer = only
		return nil
	})
	return answer, err
}

// callWithProgress is call for a job that tells its progress first. progress may be nil.
func (c *Client) callWithProgress(ctx context.Context, operation control.Operation, progress store.Progress) (last control.Reply, err error) {
	err = c.follow(ctx, control.Request{Operation: operation}, func(answer control.Reply) error {
		if last = answer; answer.Progress != nil && progress != nil {
			progress(answer.Progress.Done, answer.Progress.Total)
		}
		return nil
	})
	return last, err
}

func (c *Client) follow(ctx context.Context, r control.Request, hear func(control.Reply) error) error {
	switch {
	case c.opened != nil:
		return control.CallStore(ctx, c.opened.Store, r, control.HearWaits(ctx, hear))
	case c.restricted && c.through != nil && r.Operation.ShowsSnapshots():
		return c.followFromTop(ctx, r, hear)
	}
	return explainDead(control.Call(ctx, c.file, c.source, r, control.HearWaits(ctx, hear)))
}

// Stats is store.Store.Stats. The daemon decides who the viewer is.
func (c *Client) Stats(ctx context.Context, query store.StatsQuery) (store.Stats, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Stats, Depth: query.Depth, Top: min(query.Top, control.MaxTop)})
	if c.opened != nil {
		answer.Stats.Cache, answer.Stats.Optimiser = nil, nil
	}
	// A gob does not tell an empty list from none, and JSON does.
	answer.Stats.Policies = append([]store.PolicyStats{}, answer.Stats.Policies...)
	if file := answer.Stats.File; file != nil {
		file.Slices = append([]store.SliceStats{}, file.Slices...)
	}
	return answer.Stats, err
}

// Policy is store.Store.Policy.
func (c *Client) Policy(ctx context.Context) (store.PolicyInForce, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Policy})
	return answer.Policy, err
}

// Policies is store.Store.Policies.
func (c *Client) Policies(ctx context.Context) ([]store.Assignment, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Policies})
	return answer.Policies, err
}

// Optimize is store.Store.Optimize. It is for root and the user who mounted the store.
func (c *Client) Optimize(ctx context.Context) error {
	_, err := c.call(ctx, control.Request{Operation: control.Optimize})
	return err
}

// Scrub is store.Store.Scrub. It is for root and the user who mounted the store.
func (c *Client) Scrub(ctx context.Context, progress store.Progress) (store.ScrubReport, error) {
	answer, err := c.callWithProgress(ctx, control.Scrub, progress)
	return answer.Scrub, err
}

// SetOptimiser is store.Store.SetOptimiser. It is for root and the user who mounted the store.
func (c *Client) SetOptimiser(ctx context.Context, workers int, paused bool) error {
	_, err := c.call(ctx, control.Request{Operation: control.Optimiser, Workers: workers, Paused: paused})
	return err
}
