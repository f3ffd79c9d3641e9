// Package daemon runs a mount as a process: in front, or detached with a log file.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"sync/atomic"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"bczfs/bicrit"
	"bczfs/cmd/bczfs/internal/mountopts"
	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

// A detached daemon is this program run again with childVariable set. It shares its parent's
// stderr and process group until the mount is usable, and then writes a byte to readyFD.
// An automounter's mount point holds up every process but those of its group.
const (
	childVariable = "_BCZFS_DAEMON"
	readyFD       = 3
	// passfileFD is opened by the parent, since a path such as /dev/stdin means something else to the daemon.
	passfileFD = 4
)

// IsChild reports whether Spawn started this process.
func IsChild() bool { return os.Getenv(childVariable) != "" }

// Spawn runs this process's command line again as a daemon. It returns 0 once
// the mount is usable, or the exit code of a daemon that has printed why it is not.
func Spawn(ctx context.Context, passfile string) (exitCode int, err error) {
	program, err := os.Executable()
	if err != nil {
		return 0, fmt.Errorf("find this program: %w; use -f to mount without starting it again", err)
	}
	// A pipe or lock that the shell passed on would stay open for as long as the mount.
	_ = unix.CloseRange(readyFD, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	ready, childEnd, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer ready.Close()
	child := exec.Command(program, os.Args[1:]...)
	child.Env = append(os.Environ(), childVariable+"=1", "NOTIFY_SOCKET=")
	child.Stderr, child.ExtraFiles = os.Stderr, []*os.File{childEnd}
	if passfile != "" {
		file, err := (&passphrase.Source{Path: passfile}).Open()
		if err != nil {
			return 0, errors.Join(err, childEnd.Close())
		}
		defer file.Close()
		child.ExtraFiles = append(child.ExtraFiles, file)
	}
	if err := errors.Join(child.Start(), childEnd.Close()); err != nil {
		return 0, fmt.Errorf("start the daemon: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return 0, ctx.Err()
	}
	err = child.Wait()
	if code := child.ProcessState.ExitCode(); code > 0 {
		return code, nil
	}
	return 0, errors.Join(errors.New("the daemon ended before the mount was usable"), err)
}

// NotifyContext is signal.NotifyContext, but leaves alone the signals that were ignored at the start, as by nohup.
func NotifyContext(ctx context.Context, signals ...os.Signal) (context.Context, context.CancelFunc) {
	if signals = slices.DeleteFunc(signals, signal.Ignored); len(signals) == 0 {
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, signals...)
}

// ModelSource makes the function that gives the optimiser its decode time model.
type ModelSource func(*slog.Logger) func(absolute bool) bicrit.Model

// Serve mounts, and returns after an unmount or once ctx ends. The store's options must be resolved.
func Serve(ctx context.Context, data, point string, options *mountopts.Options, models ModelSource) error {
	detached := IsChild()
	if detached {
		unix.CloseOnExec(readyFD)
	}
	abortOnCrash()
	secret := &passphrase.Source{Path: options.Passfile, Flag: "-o passfile=FILE"}
	if detached && secret.Path != "" {
		unix.CloseOnExec(passfileFD)
		secret.Opened = os.NewFile(passfileFD, secret.Path)
	}
	unlocker := secret.Unlocker(ctx)
	options.Store.Unlocker, unlocker.Encrypts = unlocker, options.Encrypt
	summonDisk(ctx, data, point)
	if err := checkCreation(data, options); err != nil {
		return err
	}
	logFile, err := openLog(ctx, options.LogFile, point, detached)
	if err != nil {
		return err
	}
	hidesNames := func() bool { return unlocker.HasKey() && !options.LogNames }
	log := slog.New(slog.NewTextHandler(logFile, &slog.HandlerOptions{ReplaceAttr: discreet(hidesNames)})).With("mount", fullPath(point))
	options.Store.Log, options.Store.Model = log, models(log)
	tuneRuntime(options.Store.MemoryBytes)
	// A closed terminal or log pipe, or a second signal, must not end the daemon with data unsaved.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := NotifyContext(ctx, syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	defer stop()

	transfers := new(atomic.Int64)
	options.Store.Remote.Transfers = transfers
	starting, started := context.WithCancel(ctx)
	go extendTimeout(starting, transfers)
	tellOfCoveredFiles := noteCoveredFiles(point, logFile.Name())
	server, err := mount(ctx, data, point, options.Options)
	tellOfCoveredFiles()
	started()
	secret.Forget()
	if err != nil {
		return err
	}
	data = fullPath(data)
	// Whoever hears that the mount is ready may look for this line at once.
	log.Info("mounted", "data", data, "pid", os.Getpid())
	if detached {
		// Any other output may go to the system's journal.
		tellOfBucket(server, hidesNames() && !term.IsTerminal(unix.Stderr))
	}
	// Holding on to the working directory would keep its filesystem busy.
	err = os.Chdir("/")
	if detached {
		err = errors.Join(err, detach(logFile))
	}
	_, notifyErr := systemd.SdNotify(false, systemd.SdNotifyReady)
	if err := errors.Join(err, notifyErr); err != nil {
		log.Warn("could not detach, or say that the mount is ready", "error", err)
	}
	defer context.AfterFunc(ctx, server.Stop)()
	serving, ended := context.WithCancel(context.WithoutCancel(ctx))
	defer ended()
	defer context.AfterFunc(ctx, func() { extendTimeout(serving, transfers) })()
	// What is returned from here on goes to the log too.
	if err = server.Wait(); err != nil && hidesNames() {
		err = hiddenError{err}
	}
	if errors.Is(err, store.ErrUnsent) {
		log.Warn("unmounted, but the bucket is not known to have everything")
		return err
	} else if err != nil {
		return fmt.Errorf("save the last changes to %q: %w", data, err)
	}
	log.Info("unmounted")
	return nil
}

// server is the mount of a store, or of a snapshot.
type server interface {
	RemoteStatus() (status store.RemoteStatus, attached bool)
	Stop()
	Wait() error
}

func mount(ctx context.Context, data, point string, options fs.Options) (server, error) {
	if options.Snapshot != "" {
		return fs.MountSnapshot(ctx, data, point, options)
	}
	return fs.Mount(ctx, data, point, options)
}

// detach leaves the terminal, and lets Spawn return.
func detach(logFile *os.File) error {
	_, sessionErr := unix.Setsid()
	logErr := unix.Dup3(int(logFile.Fd()), unix.Stderr, 0)
	_, writeErr := unix.Write(readyFD, []byte{1})
	return errors.Join(sessionErr, logErr, writeErr, unix.Close(readyFD))
}

// tellOfBucket tells whoever mounted, who does not see the log.
func tellOfBucket(server server, hidesNames bool) {
	status, _ := server.RemoteStatus()
	if hidesNames {
		status.Loss, status.LastError = hide(status.Loss), hide(status.LastError)
	}
	for _, news := range [...]string{status.Notice, status.Loss} {
		if news != "" {
			fmt.Fprintln(os.Stderr, "bczfs:", text.Message(news))
		}
	}
	if status.FailingSince.IsZero() {
		return
	}
	risk := "it shows the last state that it fetched"
	if status.Role == store.RoleWriter {
		risk = "if another machine has become the writer meanwhile, what is written here can never be uploaded"
	}
	fmt.Fprintln(os.Stderr, "bczfs:", text.Message("mounted without the bucket: "+status.LastError+"\n"+risk))
}
