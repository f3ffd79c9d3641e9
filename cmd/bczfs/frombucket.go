package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/mountopts"
	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/store"
)

const fromBucketHelp = `

For a store in a bucket, what DATA lacks is downloaded. With --remote and a new
DATA, it works from the bucket alone, beside any writer. DATA gets the index.
Its options are endpoint=, region=, addressing=, profile=, instance_role,
anonymous, sse=, sse_key= and wait=.`

var reachingOptions = []string{"endpoint", "region", "addressing", "profile", "instance_role", "anonymous", "sse", "sse_key", "wait"}

// fromBucket lets a command that takes a DATA work from a bucket alone.
type fromBucket struct {
	url   string
	lists []string
}

func (f *fromBucket) addFlags(command *cobra.Command) {
	command.Flags().StringVar(&f.url, "remote", "", "use the store at `URL`, which is s3://BUCKET/PREFIX")
	command.Flags().StringArrayVarP(&f.lists, "options", "o", nil, "with --remote: the `OPTS` of mount that say how to reach the bucket")
}

// fetchIndex makes data a follower's, with the bucket's newest state, if a bucket was named.
func (f *fromBucket) fetchIndex(command *cobra.Command, data string) error {
	if !command.Flags().Changed("remote") && f.lists == nil {
		return nil
	}
	options, err := f.options()
	if err != nil {
		return usageError{err}
	}
	options.Unlocker = passphrase.UnlockerIn(command.Context())
	opened, err := store.Open(command.Context(), data, options)
	if err != nil {
		return err
	}
	if status, _ := opened.RemoteStatus(); status.Role != store.RoleFollower {
		err = fmt.Errorf("%q is a writer's DATA; leave out --remote to use it, or name a new directory", data)
	} else {
		err = opened.SyncRemote(command.Context(), nil)
	}
	return errors.Join(err, opened.Close())
}

func (f *fromBucket) options() (store.Options, error) {
	parsed, err := mountopts.Parse(f.lists...)
	if err != nil {
		return store.Options{}, err
	}
	for _, name := range parsed.Fixed {
		if !slices.Contains(reachingOptions, name) {
			return store.Options{}, fmt.Errorf("the option %s is for mount only; leave it out", name)
		}
	}
	if f.url == "" {
		return store.Options{}, errors.New("no bucket is named; give --remote s3://BUCKET/PREFIX")
	}
	if err := parsed.SetRemote(f.url); err != nil {
		return store.Options{}, err
	}
	return store.Options{ReadOnly: true, Remote: parsed.Store.Remote}.Resolve()
}
