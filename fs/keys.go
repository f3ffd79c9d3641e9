package fs

import (
	"context"

	"bczfs/fs/internal/control"
)

// SyncKeys is store.Store.SyncKeys. It is for root and the user who mounted the store.
func (c *Client) SyncKeys(ctx context.Context) error {
	_, err := c.call(ctx, control.Request{Operation: control.SyncKeys})
	return err
}
