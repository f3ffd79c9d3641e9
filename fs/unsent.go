package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"bczfs/fs/internal/control"
	"bczfs/store"
)

// UnsentError reports an unmount that succeeded with all saved in DATA, but not all of it known to be in the bucket.
type UnsentError struct {
	// Data is the directory that has the only copy.
	Data   string
	Status store.RemoteStatus
	Cause  error
}

func (e *UnsentError) Error() string {
	if e.Status.UnsentSince.IsZero() && e.Status.Loss != "" {
		return e.Status.Loss
	} else if e.Status.UnsentSince.IsZero() && !e.Status.FailingSince.IsZero() {
		return fmt.Sprintf("%s could not be checked and released: %v\nall changes had been uploaded; run bczfs remote sync on %q before you give that up", e.Status.URL, e.Cause, e.Data)
	}
	return fmt.Sprintf("%s lacks %d bytes that are only in %q: %v", e.Status.URL, e.Status.UnsentBytes, e.Data, e.Cause)
}

// Unwrap gives store.ErrUnsent and the cause.
func (e *UnsentError) Unwrap() []error { return []error{store.ErrUnsent, e.Cause} }

// upload is the bucket's part in an unmount. Its zero value is for a store with nothing to send.
type upload struct {
	data    string
	status  store.RemoteStatus
	failure error
}

// wait fails only if it is interrupted. Whatever else stops the upload, the next mount can make up for.
func (u *upload) wait(ctx context.Context, client *Client, status store.RemoteStatus, progress store.Progress) error {
	if u.status = status; !status.UnsentSince.IsZero() {
		if u.failure = client.SyncRemote(ctx, progress); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	// The daemon's words need no path before them.
	if cause, ok := errors.AsType[control.RemoteError](u.failure); ok {
		u.failure = cause
	}
	if answer, err := client.call(ctx, control.Request{Operation: control.Describe}); err == nil {
		u.data = answer.Data
	}
	if status, err := client.RemoteStatus(ctx); err == nil {
		u.status = status
	}
	return nil
}

// outcome asks DATA, if the daemon has gone: that has tried once more, and may have had more to send.
func (u *upload) outcome() error {
	if u.data != "" {
		if last, err := store.RemoteStatusOf(u.data, nil); errors.Is(err, store.ErrLocked) {
			return u.lockedOutcome()
		} else if err == nil {
			switch u.status = last; {
			case !last.UnsentSince.IsZero():
				u.failure = cmp.Or(u.failure, errors.New(cmp.Or(last.LastError, "the last upload failed, as the daemon's log explains")))
			case last.Loss != "" || !last.FailingSince.IsZero():
				u.failure = errors.New(cmp.Or(last.Loss, last.LastError))
			default:
				return nil
			}
		}
	}
	if u.failure == nil {
		return nil
	}
	return &UnsentError{u.data, u.status, u.failure}
}

// lockedOutcome is for an encrypted DATA, which tells one who has no key only whether all went well.
func (u *upload) lockedOutcome() error {
	switch {
	case store.IsReleased(u.data):
		return nil
	case u.failure != nil || u.status.Loss != "":
		return &UnsentError{u.data, u.status, cmp.Or(u.failure, errors.New(u.status.Loss))}
	}
	return fmt.Errorf("%w, or it could not be checked and released; bczfs remote status %q says which", store.ErrUnsent, u.data)
}
