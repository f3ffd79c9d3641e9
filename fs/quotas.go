package fs

import (
	"context"

	"bczfs/fs/internal/control"
	"bczfs/store"
)

// SetQuota is store.Store.SetQuota. It is for root and the user who mounted the store.
func (c *Client) SetQuota(ctx context.Context, bytes, files int64) (store.Quota, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.SetQuota, Quota: control.QuotaRequest{Bytes: bytes, Files: files}})
	if err != nil {
		return store.Quota{}, err
	}
	return answer.Quota.Quotas[0], nil
}

// UnsetQuota is store.Store.UnsetQuota. It is for root and the user who mounted the store.
func (c *Client) UnsetQuota(ctx context.Context) error {
	_, err := c.call(ctx, control.Request{Operation: control.SetQuota, Quota: control.QuotaRequest{Unset: true}})
	return err
}

// Quotas is store.Store.Quotas. The daemon decides who the viewer is.
func (c *Client) Quotas(ctx context.Context) ([]store.Quota, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Quotas})
	return answer.Quota.Quotas, err
}

// Owners is store.Store.Owners. The daemon decides who the viewer is.
func (c *Client) Owners(ctx context.Context) ([]store.OwnerStats, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Quotas, Quota: control.QuotaRequest{ByOwner: true}})
	return answer.Quota.Owners, err
}
