package passphrase

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// terminal is the process's own, whatever its input and output are.
type terminal struct{ *os.File }

func openTerminal() (terminal, error) {
	file, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	return terminal{file}, err
}

func (s *Source) ask(ctx context.Context, isNew bool) ([]byte, error) {
	t, err := openTerminal()
	if err != nil {
		return nil, fmt.Errorf("a passphrase is needed, and there is no terminal to ask on; put it in a file, and give %s", s.Flag)
	}
	defer t.Close()
	subject := cmp.Or(s.Subject, "the store")
	if !isNew {
		return t.askPassphrase(ctx, "Passphrase of "+subject+": ")
	}
	first, err := t.askPassphrase(ctx, "New passphrase for "+subject+": ")
	if err != nil {
		return nil, err
	}
	second, err := t.askQuietly(ctx, "The same again: ")
	defer clear(second)
	if err == nil && !bytes.Equal(first, second) {
		err = errors.New("the two passphrases differ; run the command again")
	}
	return first, err
}

func (t terminal) askPassphrase(ctx context.Context, prompt string) ([]byte, error) {
	typed, err := t.askQuietly(ctx, prompt)
	if err == nil && len(typed) == 0 {
		err = errors.New("the passphrase is empty; run the command again, and type one")
	}
	return typed, err
}

// askQuietly stops the echo before the prompt shows, and brings it back if ctx ends.
func (t terminal) askQuietly(ctx context.Context, prompt string) ([]byte, error) {
	fd := int(t.Fd())
	before, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	quiet := *before
	quiet.Lflag = quiet.Lflag&^unix.ECHO | unix.ICANON | unix.ISIG
	quiet.Iflag |= unix.ICRNL
	if err := unix.IoctlSetTermios(fd, unix.TCSETS, &quiet); err != nil {
		return nil, err
	}
	defer func() { _ = unix.IoctlSetTermios(fd, unix.TCSETS, before) }() // The terminal may have gone.
	fmt.Fprint(t, prompt)
	defer fmt.Fprintln(t)
	type line struct {
		text []byte
		err  error
	}
	typed := make(chan line, 1)
	go func() {
		text, err := t.readLine()
		typed <- line{text, err}
	}()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case l := <-typed:
		if l.err != nil {
			return nil, fmt.Errorf("nothing was typed: %w; run the command again, and end the line with Enter", l.err)
		}
		return l.text, nil
	}
}

// readLine ends at Ctrl-D or a hang-up too, which term.ReadPassword would go on reading for ever.
func (t terminal) readLine() ([]byte, error) {
	const maxLineBytes = 4096 // The kernel keeps no more.
	line := make([]byte, maxLineBytes)
	n, err := t.Read(line)
	text, isWhole := bytes.CutSuffix(line[:n], []byte("\n"))
	if !isWhole {
		clear(line)
		return nil, cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return text, nil
}

// RecoveryAdvice goes with a new recovery key.
const RecoveryAdvice = "It opens the store in place of a passphrase, and is not shown again. Keep it on paper, or on another machine."

// offer shows a recovery key only to one who has typed the passphrase, since other output may go to a log.
func (s *Source) offer(ctx context.Context, key []byte) (taken bool, err error) {
	if s.Path != "" {
		fmt.Fprintln(os.Stderr, "bczfs: without its passphrase the store is lost for good; bczfs key add --recovery DATA makes a recovery key")
		return false, nil
	}
	t, err := openTerminal()
	if err != nil {
		return false, err
	}
	defer t.Close()
	answer, err := t.askQuietly(ctx, "Without its passphrase the store is lost for good. Make a recovery key too? [Y/n] ")
	if err != nil || bytes.HasPrefix(bytes.ToLower(bytes.TrimSpace(answer)), []byte("n")) {
		return false, err
	}
	_, err = fmt.Fprintf(t, "Recovery key: %s\n%s\n", key, RecoveryAdvice)
	return true, err
}
