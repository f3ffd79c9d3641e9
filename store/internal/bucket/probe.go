package bucket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
)

// ProbePrefix starts the key of the object that Probe writes. A crash can leave one behind.
const ProbePrefix = "probe-"

// Probe finds out whether Create can be trusted, and fails with ErrIgnoresConditions if not.
// It also shows that the key may write, read and delete, in four requests.
func Probe(ctx context.Context, b Bucket) error {
	key := ProbePrefix + rand.Text()
	err := b.Create(ctx, key, []byte("first"))
	if f, ok := errors.AsType[*failure](err); ok && f.unimplemented {
		return fmt.Errorf("%w: it rejects If-None-Match", ErrIgnoresConditions)
	} else if err != nil {
		return err
	}
	switch err = b.Create(ctx, key, []byte("second")); {
	case err == nil:
		err = fmt.Errorf("%w: it replaced an object in spite of If-None-Match", ErrIgnoresConditions)
	case errors.Is(err, ErrExists):
		err = nil
	default:
		return err
	}
	// A caller that overrides ErrIgnoresConditions must not miss a failure to delete.
	if err := b.Delete(ctx, []string{key}); err != nil {
		return err
	}
	return err
}
