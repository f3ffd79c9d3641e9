package catalog

import (
	"fmt"

	"bczfs/policies"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// MaxDepth bounds every walk towards the root, so that damage cannot make one endless.
const MaxDepth = 1 << 20

func (c *Catalog) loadPolicies(tx *Tx) error {
	c.policies = map[record.PolicyID]policies.Policy{record.DefaultPolicy: {}}
	c.ids = map[policies.Policy]record.PolicyID{{}: record.DefaultPolicy}
	for id, spec := range tx.numbered(record.In(record.PolicyTable), 0) {
		policy, err := policies.Parse(string(spec))
		if err != nil {
			return fmt.Errorf("%w: %w", index.ErrDamaged, err)
		}
		c.policies[record.PolicyID(id)], c.ids[policy] = policy, record.PolicyID(id)
	}
	return nil
}

func (tx *Tx) putPolicy(id record.PolicyID, policy policies.Policy) {
	tx.Put(record.In(record.PolicyTable).Number(uint64(id)).String(), []byte(policy.String()))
}

// Policy returns the policy with an id, or the default if there is none.
func (c *Catalog) Policy(id record.PolicyID) policies.Policy {
	c.policyMu.RLock()
	defer c.policyMu.RUnlock()
	return c.policies[id]
}

// Intern returns a policy's id, giving it one if it is new. It must not be called in a transaction.
func (c *Catalog) Intern(policy policies.Policy) (record.PolicyID, error) {
	c.internMu.Lock()
	defer c.internMu.Unlock()
	if id, ok := c.ids[policy]; ok {
		return id, nil
	}
	id := record.DefaultPolicy
	for used := range c.policies {
		id = max(id, used+1)
	}
	err := c.Update(func(tx *Tx) error {
		tx.putPolicy(id, policy)
		return nil
	})
	if err != nil {
		return 0, err
	}
	c.policyMu.Lock()
	defer c.policyMu.Unlock()
	c.policies[id], c.ids[policy] = policy, id
	return id, nil
}

// ancestry calls visit for node and then for each directory above it, until visit returns false.
func (tx *Tx) ancestry(node *Node, visit func(*Node) bool) {
	for depth := 0; node != nil && visit(node) && node.Home() != 0; depth++ {
		if depth == MaxDepth {
			tx.Fail(fmt.Errorf("%w: directory %d is inside itself", index.ErrDamaged, node.Ino))
			return
		}
		node = tx.Named(node.Home())
	}
}

// Within reports whether node is the inode top or has its home under it.
func (tx *Tx) Within(node *Node, top uint64) (found bool) {
	tx.ancestry(node, func(n *Node) bool {
		found = n.Ino == top
		return !found
	})
	return found
}

// PolicyOf returns the policy in force for node, and the inode that sets it, 0 for the default.
func (tx *Tx) PolicyOf(node *Node) (policy record.PolicyID, source uint64) {
	policy = record.DefaultPolicy
	tx.ancestry(node, func(n *Node) bool {
		if n.Policy != 0 {
			policy, source = n.Policy, n.Ino
		}
		return source == 0
	})
	return policy, source
}

// Reconsider has the optimiser check an edited node, and all under it, against its policy.
func (tx *Tx) Reconsider(node *Node) {
	node.reconsider = true
	if node.IsDir() {
		tx.List(record.PendingTreeTable, node.Ino)
	}
}
