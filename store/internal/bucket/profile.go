package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxProfileFileBytes = 4 << 20

// profile is one section of AWS's shared files. A nested setting is named like "s3.endpoint_url".
type profile map[string]string

// sharedFiles names the files of AWS's own tools, and the profile in them.
type sharedFiles struct{ credentials, config, profile string }

func findSharedFiles() sharedFiles {
	home := os.Getenv("HOME")
	if home == "" { // As under systemd and mount(8).
		if me, err := user.Current(); err == nil {
			home = me.HomeDir
		}
	}
	path := func(variable, name string) string {
		path := cmp.Or(setting(variable), "~/.aws/"+name)
		if rest, found := strings.CutPrefix(path, "~/"); found {
			return filepath.Join("/", home, rest)
		}
		if absolute, err := filepath.Abs(path); err == nil {
			return absolute
		}
		return path
	}
	return sharedFiles{path("AWS_SHARED_CREDENTIALS_FILE", "credentials"), path("AWS_CONFIG_FILE", "config"), cmp.Or(setting("AWS_PROFILE", "AWS_DEFAULT_PROFILE"), "default")}
}

// setting returns the first of the variables that is set. A file from Windows leaves a return at its end.
func setting(variables ...string) string {
	for _, variable := range variables {
		if value := strings.TrimSpace(os.Getenv(variable)); value != "" {
			return value
		}
	}
	return ""
}

// readProfile returns nil if the file or the profile is missing.
func readProfile(path, name string) (profile, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxProfileFileBytes), unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return nil, err
	}
	found, err := parseProfile(string(text), name)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return found, nil
}

// parseProfile is ours because the INI library's errors quote the line, which may be the secret.
func parseProfile(text, name string) (found profile, err error) {
	var section, parent string
	var parentIndent int
	for i, raw := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
		line := strings.TrimSpace(raw)
		if line == "" || line[0] == '#' || line[0] == ';' {
			continue
		}
		if header, _, closed := strings.Cut(line[1:], "]"); line[0] == '[' && closed {
			section, parent = unquote(strings.TrimSpace(strings.TrimPrefix(strings.TrimSpace(header), "profile "))), ""
			if section == name && found == nil {
				found = profile{}
			}
			continue
		}
		at := strings.IndexAny(line, "=:")
		switch {
		case section == "":
			return nil, fmt.Errorf("line %d comes before any profile: start the file with a line such as [default]", i+1)
		case section != name && line[0] != '[':
			continue
		case at <= 0 || line[0] == '[':
			return nil, fmt.Errorf("line %d is neither [PROFILE] nor NAME = VALUE: correct it", i+1)
		}
		key, value := strings.ToLower(strings.TrimSpace(line[:at])), cleanValue(line[at+1:])
		if indent := strings.Index(raw, line); parent != "" && indent > parentIndent {
			key = parent + "." + key
		} else if parent, parentIndent = "", indent; value == "" {
			parent = key
		}
		found[key] = value
	}
	return found, nil
}

func cleanValue(value string) string {
	for _, comment := range []string{" #", "\t#", " ;", "\t;"} {
		value, _, _ = strings.Cut(value, comment)
	}
	return unquote(strings.TrimSpace(value))
}

func unquote(text string) string {
	if last := len(text) - 1; last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'') {
		return text[1:last]
	}
	return text
}
