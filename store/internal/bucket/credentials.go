package bucket

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Credentials are an access key. They print as nothing of it.
type Credentials struct{ ID, Secret, Token string }

// Format keeps the key out of logs and errors.
func (Credentials) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(a key)") }

// MarshalText keeps it out of JSON.
func (Credentials) MarshalText() ([]byte, error) { return []byte("(a key)"), nil }

// keyring gives minio-go the key to sign with.
type keyring struct {
	// source says, for messages, where the key is from.
	source string
	// load may return a newer key each time.
	load    func(*credentials.CredContext) (Credentials, error)
	expired func() bool

	mu      sync.Mutex
	current Credentials
}

func newKeyring(config Config, files sharedFiles) (*keyring, error) {
	if config.InstanceRole {
		return roleKeyring()
	}
	k := &keyring{source: "the program", current: config.Credentials, expired: func() bool { return false }}
	if k.current == (Credentials{}) {
		k.source = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
		k.current = Credentials{setting("AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY"), setting("AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY"), setting("AWS_SESSION_TOKEN")}
	}
	if k.current.ID != "" || k.current.Secret != "" {
		return k, k.current.check(k.source)
	}
	var path string
	var err error
	if k.current, path, err = files.key(); err != nil {
		return nil, err
	}
	k.source = fmt.Sprintf("profile %q of %s", files.profile, path)
	k.load = func(*credentials.CredContext) (Credentials, error) {
		if config.MayRead == nil || !config.MayRead(path) {
			return Credentials{}, errors.ErrUnsupported
		}
		found, err := readProfile(path, files.profile)
		return found.key(), errors.Join(err, found.key().check(k.source))
	}
	return k, k.current.check(k.source)
}

// roleKeyring is the only code that can contact a metadata address.
func roleKeyring() (*keyring, error) {
	if strings.EqualFold(setting("AWS_EC2_METADATA_DISABLED"), "true") &&
		setting("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI") == "" {
		return nil, errors.New("the instance's role was asked for, but AWS_EC2_METADATA_DISABLED forbids it: unset that, or give a key")
	}
	role := &credentials.IAM{Client: &http.Client{Timeout: 10 * time.Second}, Endpoint: setting("AWS_EC2_METADATA_SERVICE_ENDPOINT")}
	k := &keyring{source: "the instance's role", expired: role.IsExpired}
	k.load = func(context *credentials.CredContext) (Credentials, error) {
		value, err := role.RetrieveWithCredContext(context)
		if err != nil {
			return Credentials{}, &roleError{err}
		}
		return Credentials{value.AccessKeyID, value.SecretAccessKey, value.SessionToken}, nil
	}
	return k, nil
}

type roleError struct{ error }

func (p profile) key() Credentials {
	return Credentials{p["aws_access_key_id"], p["aws_secret_access_key"], p["aws_session_token"]}
}

func (f sharedFiles) key() (key Credentials, path string, err error) {
	for _, path := range []string{f.credentials, f.config} {
		found, err := readProfile(path, f.profile)
		if key := found.key(); err != nil || key != (Credentials{}) {
			return key, path, err
		}
		for _, name := range []string{"credential_process", "role_arn", "sso_session", "sso_start_url"} {
			if found[name] != "" {
				return key, path, fmt.Errorf(`profile %q of %s uses %s, which bczfs does not: give it a key, as by eval "$(aws configure export-credentials --format env)"`, f.profile, path, name)
			}
		}
	}
	return key, "", fmt.Errorf("there is no key for the bucket: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, put aws_access_key_id and aws_secret_access_key under [%s] in %s, or ask for the machine's role with -o instance_role", f.profile, f.credentials)
}

func (c Credentials) check(source string) error {
	switch {
	case c.ID == "":
		return fmt.Errorf("the key from %s has no id: give both the id and the secret", source)
	case c.Secret == "":
		return fmt.Errorf("the key from %s has no secret: give both the id and the secret", source)
	case strings.ContainsFunc(c.ID+c.Token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return fmt.Errorf("the key from %s has a space or a character that is not ASCII: copy it again", source)
	}
	return nil
}

// RetrieveWithCredContext is called by minio-go before each request.
func (k *keyring) RetrieveWithCredContext(context *credentials.CredContext) (credentials.Value, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.expired() {
		key, err := k.load(context)
		if err != nil {
			return credentials.Value{}, err
		}
		k.current = key
	}
	return credentials.Value{AccessKeyID: k.current.ID, SecretAccessKey: k.current.Secret, SessionToken: k.current.Token, SignerType: credentials.SignatureV4}, nil
}

func (k *keyring) Retrieve() (credentials.Value, error) { return k.RetrieveWithCredContext(nil) }

// IsExpired stops minio-go from keeping a copy, which renew could not replace.
func (k *keyring) IsExpired() bool { return true }

func (k *keyring) key() Credentials {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.current
}

// renew reports whether there is another key than the one that the server has rejected.
func (k *keyring) renew(rejected Credentials) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.load != nil && k.current == rejected {
		if key, err := k.load(nil); err == nil {
			k.current = key
		}
	}
	return k.current != rejected
}
