package control

import (
	"context"

	"bczfs/store"
)

// QuotaRequest is the fields of the operations on quotas.
type QuotaRequest struct {
	// Bytes, Files and Unset are for SetQuota.
	Bytes, Files int64
	Unset        bool
	// ByOwner has Quotas tell the use of each owner instead.
	ByOwner bool
}

// QuotaReply answers a QuotaRequest.
type QuotaReply struct {
	Quotas []store.Quota
	Owners []store.OwnerStats
}

func (c *Server) runOnQuotas(ctx context.Context, j *job, r Request, _ func(Reply) error) (answer Reply, err error) {
	switch asked := r.Quota; {
	case r.Operation == Quotas && asked.ByOwner:
		answer.Quota.Owners, err = c.Store.Owners(ctx, j.ino, j.viewer)
	case r.Operation == Quotas:
		answer.Quota.Quotas, err = c.Store.Quotas(ctx, j.ino, j.viewer)
	case asked.Unset:
		err = c.Store.UnsetQuota(j.ino)
	default:
		answer.Quota.Quotas = make([]store.Quota, 1)
		answer.Quota.Quotas[0], err = c.Store.SetQuota(ctx, j.ino, asked.Bytes, asked.Files)
	}
	return answer, err
}
