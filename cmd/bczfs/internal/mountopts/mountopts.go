// Package mountopts reads the option lists of mount(8) and fstab.
package mountopts

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/policies"
	"bczfs/store"
)

const (
	minCacheBytes  = 1_000_000
	maxCacheBytes  = 1 << 40
	maxMemoryBytes = 1 << 50
)

var (
	// ignored are for mount(8) and systemd, or ask for what is always so. Access times are never updated.
	ignored = []string{
		"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "nouser", "users", "owner", "group", "comment",
		"default_permissions", "acl", "user_xattr", "iversion", "noiversion", "nomand", "silent", "loud", "nonempty",
		"atime", "noatime", "relatime", "norelatime", "strictatime", "nostrictatime", "diratime", "nodiratime", "lazytime", "nolazytime",
	}
	// echoed are what mount(8) copies from the mount table into a remount.
	echoed = []string{"user_id", "group_id", "max_read", "seclabel", "helper", "uhelper"}
	// numeric take numbers, which someone may write with a comma.
	numeric = []string{"policy", "cache", "memory", "local", "lag", "grace", "wait", "parity"}
	// policyParts continue the policy= before them, whose commas mount(8) cannot tell from its own.
	policyParts = []string{"level", "speed", "time", "size", "extent", "effort", "slack"}
)

// Options is what a mount was asked for.
type Options struct {
	fs.Options
	LogFile string
	// Passfile is empty if the terminal is to be asked. LogNames lets an encrypted store's log name files.
	Passfile          string
	Encrypt, LogNames bool
	// Create says when a missing or empty DATA becomes a new store.
	Create Creation
	// Remount asks to change the flags of a mount. Fixed names the options given that a remount cannot change.
	Remount bool
	Fixed   []string
	// access is "ro", "rw", or empty if neither was given.
	access string
}

// Creation is a choice between the options create and nocreate.
type Creation int

// By default a store is created unless its disk is known to be absent.
const (
	CreateByDefault Creation = iota
	CreateAlways
	CreateNever
)

// RemountFlags returns the flags that a remount is to set.
func (o *Options) RemountFlags() []string {
	if o.access == "" {
		return o.Flags
	}
	return append([]string{o.access}, o.Flags...)
}

// Parse reads lists of options. A later option overrides an earlier one.
func Parse(lists ...string) (*Options, error) {
	options, echo := &Options{}, ""
	parts := strings.Split(strings.Join(lists, ","), ",")
	for len(parts) > 0 {
		name, value := cut(parts[0])
		for parts = parts[1:]; len(parts) > 0 && continues(name, parts[0]); parts = parts[1:] {
			value += "," + parts[0]
		}
		if slices.Contains(echoed, name) {
			echo = name
		} else if err := options.set(name, strings.Trim(value, `"`)); err != nil {
			return nil, err
		}
	}
	if echo != "" && !options.Remount {
		return nil, fmt.Errorf("unknown mount option %q", echo)
	}
	return options, nil
}

func cut(part string) (name, value string) {
	name, value, _ = strings.Cut(part, "=")
	return strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
}

// continues also keeps "1,5" together, so that it is refused for what it is.
func continues(option, next string) bool {
	name, _ := cut(next)
	startsWithDigit := name != "" && name[0] >= '0' && name[0] <= '9'
	return option == "policy" && slices.Contains(policyParts, name) || slices.Contains(numeric, option) && startsWithDigit
}

func (o *Options) set(name, value string) error {
	if o.setGeneric(name, value) {
		return nil
	}
	o.Fixed = append(o.Fixed, name)
	if known, err := o.setRemote(name, value); known {
		return err
	}
	switch name {
	case "cache":
		return o.SetCache(value)
	case "memory":
		bytes, err := text.ParseBytes("memory", value)
		if o.Store.MemoryBytes = int64(bytes); err == nil && (bytes == 0 || bytes > maxMemoryBytes) {
			return fmt.Errorf("memory is %q; give a size up to 1PiB with its unit, as in 1GiB", value)
		}
		return err
	case "policy":
		return o.SetPolicy(value)
	case "workers":
		workers, err := strconv.Atoi(value)
		if o.Store.Workers = workers; err != nil || workers < 1 {
			return fmt.Errorf("workers is %q; give a whole number from 1, or use the option paused", value)
		}
		return nil
	case "parity":
		percent, err := strconv.Atoi(strings.TrimSuffix(value, "%"))
		if strings.EqualFold(value, "off") {
			percent = store.ParityOff
		} else if err != nil || percent < 1 || percent > store.MaxParityPercent {
			return fmt.Errorf("parity is %q; give a whole percentage from 1 to %d, or off", value, store.MaxParityPercent)
		}
		o.Store.ParityPercent = percent
		return nil
	case "pass", "password", "passphrase":
		return fmt.Errorf("%s= would show the passphrase to every user; put it in a file, and write passfile=FILE", name)
	case "passfile":
		return o.SetPassfile(value)
	case "log":
		if o.LogFile = value; value == "" {
			return errors.New("log names no file; write log=FILE")
		}
		return nil
	}
	switch {
	case slices.Contains(policyParts, name):
		return misplacedPart(name, value)
	case value != "":
		return fmt.Errorf("unknown mount option %q", name+"="+value)
	case name == "create":
		o.Create = CreateAlways
	case name == "nocreate":
		o.Create = CreateNever
	case name == "encrypt":
		o.Encrypt = true
	case name == "lognames":
		o.LogNames = true
	case name == "allow_other":
		o.AllowOther = true
	case name == "allow_root":
		o.AllowRoot = true
	case name == "handles" || name == "nohandles":
		o.Handles = new(name == "handles")
	case name == "writeback":
		o.Store.WriteBack = true
	case name == "paused":
		o.Store.Paused = true
	default:
		return fmt.Errorf("unknown mount option %q", name)
	}
	return nil
}

// misplacedPart suggests a policy only if it would be taken.
func misplacedPart(name, value string) error {
	spec := name + "=" + value
	if name == "slack" {
		spec = "auto," + spec
	}
	// Other filesystems have a size=, which is their capacity.
	const noCapacity = "size= sets no capacity, since a store grows with the disk under DATA"
	switch _, err := policies.Parse(spec); {
	case name == "size" && err != nil:
		return errors.New(noCapacity + "; leave it out, and limit the files with bczfs quota set, or memory with memory=")
	case name == "size":
		return fmt.Errorf("%s; to compress files to that share of their size, write policy=%s", noCapacity, spec)
	case err != nil:
		return fmt.Errorf("%s= is part of a policy, and belongs after policy=; besides, %w", name, err)
	}
	return fmt.Errorf("%s= is part of a policy; write policy=%s", name, spec)
}

// setGeneric takes the options that every filesystem has.
func (o *Options) setGeneric(name, value string) bool {
	switch {
	case slices.Contains(ignored, name) || strings.HasPrefix(name, "x-"):
	case value != "":
		return false
	case name == "remount":
		o.Remount = true
	case name == "ro" || name == "rw":
		o.access, o.Store.ReadOnly = name, name == "ro"
	case fs.IsFlag(name):
		o.Flags = append(o.Flags, name)
	default:
		return false
	}
	return true
}

// SetCache sets the cache's size.
func (o *Options) SetCache(size string) error {
	bytes, err := text.ParseBytes("the cache size", size)
	if err != nil {
		return err
	}
	if bytes < minCacheBytes || bytes > maxCacheBytes {
		return fmt.Errorf("the cache size is %q; give a size from 1MB to 1TiB with its unit, as in 512MiB", size)
	}
	o.Store.CacheBytes = int64(bytes)
	return nil
}

// SetPolicy sets the root directory's policy.
func (o *Options) SetPolicy(spec string) error {
	policy, err := policies.Parse(spec)
	o.Policy = &policy
	return err
}

func (o *Options) SetPassfile(path string) error {
	if o.Passfile = path; path == "" {
		return errors.New("passfile names no file; write passfile=FILE")
	}
	return nil
}
