package catalog

import "sync"

const maxKnownDirs = 1 << 16

// dirMemo holds what some directories inherit, to spare walks towards the root. It is changed inside transactions only.
type dirMemo[Inherited inForce | chain] struct {
	mu    sync.RWMutex
	byDir map[uint64]Inherited
}

func (m *dirMemo[Inherited]) get(dir uint64) (Inherited, bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	found, ok := m.byDir[dir]
	return found, ok
}

func (m *dirMemo[Inherited]) put(found Inherited, dirs ...uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byDir == nil || len(m.byDir) >= maxKnownDirs {
		m.byDir = map[uint64]Inherited{}
	}
	for _, dir := range dirs {
		m.byDir[dir] = found
	}
}

func (m *dirMemo[Inherited]) forget(dir uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.byDir, dir)
}

func (m *dirMemo[Inherited]) clear() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.byDir = nil
}
