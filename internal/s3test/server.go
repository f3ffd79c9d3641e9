// Package s3test runs a real S3 server on loopback for tests and benchmarks, behind proxies that make trouble.
package s3test

import (
	"bytes"
	"errors"
	"fmt"
	"go/build"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

// The server's one key.
const (
	AccessKey = "BCZFSTESTKEYID"
	SecretKey = "bczfs/test+secret0123456789"
)

// Bucket exists on every new server.
const Bucket = "bucket"

const (
	// version is the one that test.sh installs.
	version = "v1.8.0"
	// programVariable names the server's program, for tests that run as another user than installed it.
	programVariable = "BCZFS_VERSITYGW"
)

// Server is versitygw, which keeps each object as a file.
type Server struct {
	// Endpoint is http://ADDRESS:PORT, on loopback.
	Endpoint string
	dir      string
	process  *os.Process
	exited   chan struct{}
	hasClock bool
}

// New starts a server that lasts as long as the test. Flags are versitygw's, such as --region.
func New(t testing.TB, flags ...string) *Server {
	t.Helper()
	s, err := Start(t.TempDir(), flags...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// Start starts a server that keeps its buckets in dir.
func Start(dir string, flags ...string) (s *Server, err error) {
	program := os.Getenv(programVariable)
	if program == "" {
		program = filepath.Join(build.Default.GOPATH, "bin", "versitygw-"+version, "versitygw")
	}
	if _, err := os.Stat(program); err != nil {
		return nil, fmt.Errorf("the S3 server is not installed: run ./test.sh once, or set %s: %w", programVariable, err)
	}
	if err := os.MkdirAll(filepath.Join(dir, Bucket), 0o755); err != nil {
		return nil, err
	}
	// Another process can take the port between its choice and its use.
	for range 3 {
		if s, err = start(program, dir, flags); err == nil {
			break
		}
	}
	return s, err
}

func start(program, dir string, flags []string) (*Server, error) {
	// On a loopback address of its own, no other test's server can take the port and answer in its place.
	listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.IntN(254), rand.IntN(256), 1+rand.IntN(254)))
	if err != nil {
		return nil, err
	}
	address := listener.Addr().String()
	listener.Close()

	var log bytes.Buffer
	command := exec.Command(program, append(append([]string{"--port", address, "--quiet", "--keep-alive"}, flags...), "posix", dir)...)
	command.Env = []string{"ROOT_ACCESS_KEY=" + AccessKey, "ROOT_SECRET_KEY=" + SecretKey}
	command.Stdout, command.Stderr = &log, &log
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	s := &Server{Endpoint: "http://" + address, dir: dir, exited: make(chan struct{})}
	if err := s.run(command); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		select {
		case <-s.exited:
			return nil, fmt.Errorf("versitygw ended:\n%s", &log)
		case <-time.After(5 * time.Millisecond):
		}
		if connection, err := net.Dial("tcp", address); err == nil {
			return s, connection.Close()
		}
	}
	s.Close()
	return nil, fmt.Errorf("versitygw does not listen:\n%s", &log)
}

// run keeps the thread that started the command, because Pdeathsig follows that thread and not the process.
func (s *Server) run(command *exec.Cmd) error {
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(s.exited)
		err := command.Start()
		s.process = command.Process
		if started <- err; err == nil {
			_ = command.Wait() // It ends by being killed.
		}
	}()
	return <-started
}

// Close ends the server.
func (s *Server) Close() {
	_ = s.process.Kill() // It may have ended already.
	<-s.exited
}

// Path returns the file that holds an object of Bucket, for a test to read, damage or remove.
func (s *Server) Path(key string) string { return filepath.Join(s.dir, Bucket, key) }

// Objects returns the size of each object of Bucket whose key starts with prefix.
func (s *Server) Objects(prefix string) (map[string]int64, error) {
	sizes := map[string]int64{}
	return sizes, fs.WalkDir(os.DirFS(s.Path("")), ".", func(key string, entry fs.DirEntry, err error) error {
		if key == ".sgwtmp" { // The server's own.
			return fs.SkipDir
		}
		if err == nil && !entry.IsDir() && strings.HasPrefix(key, prefix) {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil {
				sizes[key] = info.Size()
			}
		}
		if errors.Is(err, fs.ErrNotExist) { // Deleted meanwhile.
			return nil
		}
		return err
	})
}

// Env returns the variables that give a program the server's key, and keep it from any other key or setting.
func Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_SESSION_TOKEN=",
		"AWS_CONFIG_FILE=/dev/null", "AWS_SHARED_CREDENTIALS_FILE=/dev/null", "AWS_PROFILE=", "AWS_CA_BUNDLE=",
		"AWS_REGION=", "AWS_DEFAULT_REGION=", "AWS_EC2_METADATA_DISABLED=true",
		"AWS_WEB_IDENTITY_TOKEN_FILE=", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=", "AWS_CONTAINER_CREDENTIALS_FULL_URI=", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE=",
		// A test that forgets its endpoint finds nothing, and not Amazon.
		"AWS_ENDPOINT_URL_S3=", "AWS_ENDPOINT_URL=http://127.0.0.1:1",
	}
}

// Setenv sets Env for all the tests of a package.
func Setenv() {
	for _, variable := range Env() {
		name, value, _ := strings.Cut(variable, "=")
		os.Setenv(name, value)
	}
}
