package assign

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"golang.org/x/sys/unix"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/policies"
	"bczfs/store"
)

// Export returns the file that restores a list of policies exactly.
func Export(list []store.Assignment) (policies.File, error) {
	file := policies.File{Replace: true}
	for _, assignment := range list {
		policy, err := policies.Parse(assignment.Policy)
		if err != nil {
			return policies.File{}, err
		}
		file.Rules = append(file.Rules, policies.Rule{Path: assignment.Path, Policy: policy})
	}
	return file, nil
}

// Change takes one path from a policy to another. An empty spec is no policy of its own.
type Change struct {
	Path     string
	From, To string
}

// Apply makes the policies under the directory top those of file, and returns what it changed.
// It checks every rule first, and undoes its changes if one fails all the same.
func Apply(ctx context.Context, top string, file policies.File, create bool) ([]Change, error) {
	changes, err := plan(ctx, top, file, create)
	if err != nil {
		return nil, fmt.Errorf("%w\nnothing was changed", err)
	}
	for i, change := range changes {
		if err := change.make(); err != nil {
			for _, done := range slices.Backward(changes[:i]) {
				err = errors.Join(err, Change{done.Path, done.To, done.From}.make())
			}
			return nil, err
		}
	}
	return changes, nil
}

func (c Change) make() error {
	if c.To == "" {
		return Unset(c.Path)
	}
	if _, err := os.Lstat(c.Path); errors.Is(err, os.ErrNotExist) {
		if err := os.MkdirAll(c.Path, 0o777); err != nil {
			return err
		}
	}
	return explain(c.Path, unix.Lsetxattr(c.Path, policies.Xattr, []byte(c.To), 0))
}

func plan(ctx context.Context, top string, file policies.File, create bool) (changes []Change, err error) {
	if err := checkOnMount(top); err != nil {
		return nil, err
	}
	if top, err = filepath.EvalSymlinks(top); err != nil {
		return nil, err
	}
	current, err := ownPolicies(ctx, top)
	if err != nil {
		return nil, err
	}
	var faults []error
	for _, rule := range file.Rules {
		change := Change{filepath.Join(top, rule.Path), current[rule.Path], rule.Policy.String()}
		if delete(current, rule.Path); change.From == change.To {
			continue
		}
		if err := cmp.Or(checkNoPattern(top, rule), checkRule(top, rule.Path, create)); err != nil {
			faults = append(faults, fmt.Errorf("line %d: %w", rule.Line, err))
		}
		changes = append(changes, change)
	}
	for path, spec := range current {
		if file.Replace {
			faults = append(faults, checkRule(top, path, false))
			changes = append(changes, Change{Path: filepath.Join(top, path), From: spec})
		}
	}
	slices.SortFunc(changes, func(a, b Change) int { return strings.Compare(a.Path, b.Path) })
	return changes, errors.Join(faults...)
}

func ownPolicies(ctx context.Context, top string) (map[string]string, error) {
	client, err := fs.Dial(top)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	list, err := client.Policies(ctx)
	current := map[string]string{}
	for _, assignment := range list {
		current[assignment.Path] = assignment.Policy
	}
	return current, err
}

// checkNoPattern refuses a missing path with a star or a question mark, which is meant as a pattern, and is not to be created.
func checkNoPattern(top string, rule policies.Rule) error {
	if _, err := os.Lstat(filepath.Join(top, rule.Path)); !errors.Is(err, os.ErrNotExist) || !strings.ContainsAny(rule.Path, "*?") {
		return nil
	}
	return fmt.Errorf("%q does not exist, and a rule is no pattern; give each path a rule, or take it out and run this in %q:\n"+
		"find . -path %s -prune ! -type l -exec bczfs policy set {} %s ';'", rule.Path, top, text.Word("./"+rule.Path), text.Word(rule.Policy.String()))
}

// checkRule follows a path name by name, so that it can neither leave the mount nor fail halfway.
func checkRule(top, path string, create bool) error {
	var topStat, stat unix.Stat_t
	if err := unix.Stat(top, &topStat); err != nil {
		return err
	}
	at := top
	for name := range strings.SplitSeq(path, "/") {
		next := filepath.Join(at, name)
		err := unix.Lstat(next, &stat)
		switch fileType := stat.Mode & unix.S_IFMT; {
		case errors.Is(err, unix.ENOENT) && create:
			return explain(next, unix.Access(at, unix.W_OK|unix.X_OK))
		case errors.Is(err, unix.ENOENT):
			return fmt.Errorf("%q does not exist; %s", next, suggest(top, path, at, name))
		case err != nil:
			return fmt.Errorf("%q: %w", next, err)
		case stat.Dev != topStat.Dev:
			return fmt.Errorf("%q is on another filesystem; take the rule out", next)
		case fileType != unix.S_IFDIR && fileType != unix.S_IFREG:
			return fmt.Errorf("%q is a symbolic link or a special file; name the directory or file itself", next)
		}
		at = next
	}
	if uid := uint32(os.Geteuid()); stat.Mode&unix.S_ISVTX != 0 && uid != 0 && uid != stat.Uid {
		return fmt.Errorf("only its owner may change the policy of the sticky directory %q", at)
	}
	return explain(at, unix.Access(at, unix.W_OK))
}

func suggest(top, path, dir, name string) string {
	if absolute, err := filepath.Abs(top); err == nil && strings.HasPrefix("/"+path+"/", absolute+"/") {
		return fmt.Sprintf("paths in the file start at %q, so leave that part out", absolute)
	}
	entries, _ := os.ReadDir(dir)
	best, bestDistance := "", 3
	for _, entry := range entries {
		if d := levenshtein.ComputeDistance(strings.ToLower(name), strings.ToLower(entry.Name())); d < bestDistance && d < len(name) {
			best, bestDistance = entry.Name(), d
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "create it, take the rule out, or add --create"
}
