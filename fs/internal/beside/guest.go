package beside

import (
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"sync"

	"bczfs/fs/internal/control"
	"bczfs/store"
)

// guest puts questions to another process's keeper, on as many lines as there are questions at once.
type guest struct {
	data  dataDir
	door  int64
	proof []byte

	mu   sync.Mutex
	idle []*line
	left bool
}

func (g *guest) ask(ctx context.Context, q Question, into []byte, tell func(control.Reply) error) (Answer, error) {
	l, err := g.take()
	if err != nil {
		return Answer{}, fmt.Errorf("%w: %w", errLeft, err)
	}
	q.Proof = g.proof
	answer, err := l.ask(ctx, q, into, tell)
	if err != nil {
		_ = l.Close() // Its context may have closed it already.
		return Answer{}, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.idle = append(g.idle, l); g.left {
		g.hangUp()
	}
	return answer, answer.Failure.asError()
}

func (g *guest) take() (*line, error) {
	g.mu.Lock()
	if last := len(g.idle) - 1; last >= 0 {
		defer g.mu.Unlock()
		l := g.idle[last]
		g.idle = g.idle[:last]
		return l, nil
	}
	g.mu.Unlock()
	return g.data.knock(g.door)
}

func (g *guest) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.left = true
	g.hangUp()
}

func (g *guest) hangUp() {
	for _, l := range g.idle {
		_ = l.Close() // It holds no data.
	}
	g.idle = nil
}

// findHost returns a guest of the process that has the store. Failing that, it says what went wrong at any door that is still there.
func (d dataDir) findHost(ctx context.Context, unlocker *store.Unlocker) (_ *guest, trouble error) {
	for _, door := range d.doors() {
		answer, err := d.askDoor(ctx, door, Question{Kind: hasStore}, doorTime)
		if answer.HasStore && hmac.Equal([]byte(answer.Text), unlocker.Prove(hostProof(door))) {
			return &guest{data: d, door: door, proof: unlocker.Prove(guestProof(door))}, nil
		} else if answer.HasStore {
			err = errors.New("the process that has it does not have the same key; end that process")
		}
		if errors.Is(err, errLeft) {
			err = errNotAdmitted
		}
		if err != nil && d.isMarked(door) {
			trouble = err
		}
	}
	return nil, trouble
}
