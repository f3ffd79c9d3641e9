package replica

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"bczfs/store/internal/bucket"
)

// All files depend on the newest manifest and on each part of its index, so those are stored twice.
// Readers ask for the copy only if the first fails them. Format 2 had no copies.

const copySuffix = ".copy"

func withCopy(key string) []string {
	if strings.HasPrefix(key, headPrefix) || strings.HasPrefix(key, partPrefix) || strings.HasPrefix(key, keysPrefix) {
		return []string{key, key + copySuffix}
	}
	return []string{key}
}

// originalOf returns any other key than a copy's as it is.
func originalOf(key string) string {
	if original, isCopy := strings.CutSuffix(key, copySuffix); isCopy && len(withCopy(original)) > 1 {
		return original
	}
	return key
}

// isLoss tells the bucket's word that an object is gone or damaged from a failure that says nothing of it.
func isLoss(err error) bool {
	return errors.Is(err, bucket.ErrNotFound) || errors.Is(err, errBadObject)
}

// lostError is for an object that has no sound copy either.
type lostError struct {
	error
	key string
}

func (e lostError) Unwrap() error { return e.error }

// getChecked downloads an object a second time if it fails its check, since the fault may have been on the way.
func getChecked[T any](ctx context.Context, b *bucket.Client, key string, decode func([]byte) (T, error)) (decoded T, err error) {
	for range 2 {
		var object []byte
		if object, err = b.Get(ctx, key); err != nil {
			return decoded, err
		}
		if decoded, err = decode(object); err == nil {
			return decoded, nil
		}
	}
	return decoded, fmt.Errorf("%s/%s: %w", b.Location(), key, err)
}

// getEither gives ErrNotFound only if the copy is missing too.
func getEither[T any](ctx context.Context, b *bucket.Client, key string, decode func([]byte) (T, error)) (T, error) {
	decoded, first := getChecked(ctx, b, key, decode)
	if !isLoss(first) {
		return decoded, first
	}
	decoded, err := getChecked(ctx, b, key+copySuffix, decode)
	switch {
	case errors.Is(err, bucket.ErrNotFound):
		err = lostError{first, key}
	case isLoss(err):
		err = lostError{err, key}
	}
	return decoded, err
}

func putBoth(ctx context.Context, b *bucket.Client, key string, object []byte) error {
	if err := b.Put(ctx, key, object); err != nil {
		return err
	}
	return b.Put(ctx, key+copySuffix, object)
}
