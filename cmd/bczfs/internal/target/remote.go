package target

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store"
)

// RemoteStatus does not open a store that is not mounted, which could take a key and the network.
func RemoteStatus(ctx context.Context, path string) (status store.RemoteStatus, place Place, err error) {
	client, place, err := dial(path)
	switch {
	case err != nil:
		return status, place, err
	case client != nil:
		status, err = client.RemoteStatus(ctx)
		err = errors.Join(err, client.Close())
	default:
		status, err = store.RemoteStatusOf(path)
	}
	if errors.Is(err, store.ErrNoRemote) {
		err = fmt.Errorf("%q: %w", path, err)
	}
	return status, place, explainUnmounted(path, err)
}
