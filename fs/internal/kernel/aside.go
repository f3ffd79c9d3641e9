package kernel

// Ended is closed by an unmount or Stop. Wait then still waits for each request.
func (c *Connection) Ended() <-chan struct{} { return c.ended }

// StepAside is for a request that may wait long. Until back is called it does not count among the
// workers, and another listens in its place. It still holds its buffers, so callers bound how many do this.
func (c *Connection) StepAside() (back func()) {
	c.workerCount.Add(-1)
	if !c.listening.Load() {
		c.summon()
	}
	return func() { c.workerCount.Add(1) }
}
