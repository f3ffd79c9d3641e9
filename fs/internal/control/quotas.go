package control

import (
	"context"
	"syscall"
)

// QuotaRequest and QuotaReply are the fields of the operations on quotas.
type (
	QuotaRequest struct{}
	QuotaReply   struct{}
)

func (c *Server) runOnQuotas(context.Context, *job, Request, func(Reply) error) (Reply, error) {
	return Reply{}, refuse(syscall.EINVAL)
}
