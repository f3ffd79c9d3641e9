package report

import (
	"context"
	"path"
	"slices"
	"strings"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// PolicyInForce is the policy of a file or directory, and where it comes from.
type PolicyInForce struct {
	Policy string
	Own    bool
	Source string
}

// Policy returns the policy in force for an inode.
func (s *Source) Policy(ino uint64, viewer Viewer) (inForce PolicyInForce, err error) {
	var source uint64
	err = s.View(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		var policy record.PolicyID
		policy, source = tx.PolicyOf(node)
		inForce = PolicyInForce{Policy: s.Catalog.Policy(policy).String(), Own: source == ino}
		return nil
	})
	if source != 0 && !viewer.Restricted {
		inForce.Source = s.Catalog.Path(source)
	}
	return inForce, err
}

// Assignment is a policy set on a file or directory.
type Assignment struct {
	Path   string
	Policy string
}

// Policies lists, by path, the policies set on an inode and under it.
func (s *Source) Policies(ctx context.Context, ino uint64, viewer Viewer) (list []Assignment, err error) {
	add := func(path string, policy record.PolicyID) {
		list = append(list, Assignment{path, s.Catalog.Policy(policy).String()})
	}
	var isDir bool
	err = s.View(ino, func(_ *catalog.Tx, node *catalog.Node) error {
		if isDir = node.IsDir(); !isDir && node.Policy != 0 {
			add(".", node.Policy)
		}
		return nil
	})
	if err != nil || !isDir {
		return list, err
	}
	err = s.walkDirs(ctx, ino, viewer, func(dir *walkedDir) {
		if dir.own {
			add(dir.path(), dir.policy)
		}
		if slices.ContainsFunc(dir.folder, func(tally record.Tally) bool { return tally.Policy != 0 }) {
			at := dir.path()
			dir.eachFile(func(tx *catalog.Tx, name string, file *catalog.Node) {
				if file.Policy != 0 && viewer.may(tx, file, readPermission) {
					add(path.Join(at, name), file.Policy)
				}
			})
		}
	})
	slices.SortFunc(list, func(a, b Assignment) int { return comparePaths(a.Path, b.Path) })
	return list, err
}

// comparePaths puts a directory just before what is under it.
func comparePaths(a, b string) int {
	names := func(p string) []string {
		if p == "." {
			return nil
		}
		return strings.Split(p, "/")
	}
	return slices.Compare(names(a), names(b))
}
