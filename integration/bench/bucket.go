package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"bczfs/integration/internal/harness"
	"bczfs/internal/s3test"
)

const (
	linkDelay    = 20 * time.Millisecond
	linkRate     = 100_000_000
	rclonePrefix = "plain"
	// remotePolicy spares the runs the minutes of an optimal pass.
	remotePolicy = "balanced,effort=quick"
)

// bucket is a real server at the far end of a slow line.
type bucket struct {
	*bench
	server *s3test.Server
	line   *s3test.Proxy
}

func withBucket(run func(bucket)) func(*bench) {
	return func(b *bench) {
		for _, variable := range s3test.Env() {
			name, value, _ := strings.Cut(variable, "=")
			check(os.Setenv(name, value))
		}
		server := must(s3test.Start(filepath.Join(b.scratch, "server")))
		defer server.Close()
		line := s3test.StartProxy(server.Endpoint)
		defer line.Close()
		line.SetLink(linkDelay, linkRate)
		run(bucket{b, server, line})
	}
}

// measure returns how long work takes, and what it sends over the line.
func (b bucket) measure(work func()) (time.Duration, s3test.Counts) {
	b.line.Reset()
	return timed(work), b.line.Counts()
}

// machine mounts the store under a prefix with a new DATA.
func (b bucket) machine(prefix, options string) *system {
	s := b.newSystem("bczfs")
	s.mount = func() {
		s.daemon = must(harness.Mount(s.backing, s.point, "--remote", "s3://bucket/"+prefix, "-o", "endpoint="+b.line.Endpoint, "-o", options))
	}
	s.unmount = func() { check(s.daemon.Unmount()) }
	s.mount()
	return s
}

func (s *system) syncRemote() { sh(`bczfs remote sync "$1"`, s.point) }

// rclone mounts with its defaults, but for the flags.
func (b bucket) rclone(flags ...string) *system {
	s := b.newSystem("rclone")
	command := exec.Command("rclone", append([]string{
		"mount", ":s3:bucket/" + rclonePrefix, s.point, "--config", "", "--cache-dir", s.backing, "--quiet",
		"--s3-provider", "Other", "--s3-endpoint", b.line.Endpoint, "--s3-region", "us-east-1", "--s3-no-check-bucket",
	}, flags...)...)
	command.Env = append(os.Environ(), "RCLONE_S3_ACCESS_KEY_ID="+s3test.AccessKey, "RCLONE_S3_SECRET_ACCESS_KEY="+s3test.SecretKey)
	command.Stderr = os.Stderr
	check(command.Start())
	sh(`for _ in $(seq 200); do mountpoint -q "$1" && exit; sleep 0.05; done; exit 1`, s.point)
	s.unmount = func() {
		sh(`umount "$1"`, s.point)
		check(command.Wait())
	}
	return s
}

// awaitObjects is rclone's sync, which has no command for it.
func (b bucket) awaitObjects(count int) {
	for len(must(b.server.Objects(rclonePrefix+"/"))) < count {
		time.Sleep(50 * time.Millisecond)
	}
}
