// Package integration tests the built program on real mounts. The tests need root.
package integration
