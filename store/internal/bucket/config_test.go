package bucket

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"bczfs/internal/s3test"
)

const goodProfile = "[default]\naws_access_key_id = " + s3test.AccessKey + "\naws_secret_access_key = " + s3test.SecretKey + "\n"

// useFile points a variable at a new file, and takes the key out of the environment.
func useFile(t *testing.T, variable, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(content), 0o600))
	t.Setenv(variable, path)
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	return path
}

func TestSharedFileAsPeopleSaveIt(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(goodProfile)
	must(t, err)
	for name, content := range map[string]string{
		"plain":    goodProfile,
		"windows":  "\ufeff" + strings.ReplaceAll(goodProfile, "\n", "\r\n"),
		"utf-16":   utf16,
		"remarks":  "# mine\n" + strings.ReplaceAll(goodProfile, "\n", " ; so\n"),
		"indented": strings.ReplaceAll(goodProfile, "\naws", "\n  aws"),
		"quoted":   "[ default ]\nAWS_ACCESS_KEY_ID=\"" + s3test.AccessKey + "\"\naws_secret_access_key: '" + s3test.SecretKey + "'",
		"others":   "[a]\nnonsense\n" + goodProfile + "[b]\naws_access_key_id = other\n",
	} {
		useFile(t, "AWS_SHARED_CREDENTIALS_FILE", content)
		if key := open(t, Config{}).s3.keys.key(); key != (Credentials{ID: s3test.AccessKey, Secret: s3test.SecretKey}) {
			t.Errorf("%s: got %q, %q", name, key.ID, key.Secret)
		}
	}
}

func TestBadSharedFile(t *testing.T) {
	for content, phrase := range map[string]string{
		"":                                    "there is no key",
		"[other]\naws_access_key_id = x":      "under [default]",
		"[default]\n" + s3test.SecretKey:      "line 2",
		"aws_secret_access_key = x":           "such as [default]",
		"[default]\naws_access_key_id = x":    "no secret",
		"[default]\ncredential_process = get": "uses credential_process",
		strings.Replace(goodProfile, "TESTKEY", "TEST KEY", 1): "copy it again",
	} {
		path := useFile(t, "AWS_SHARED_CREDENTIALS_FILE", content)
		_, err := Open(Config{URL: "s3://bucket"})
		wantError(t, err, ErrRefused, phrase, path)
	}
}

func FuzzProfile(f *testing.F) {
	f.Add("[profile p]\ns3 =\n  endpoint_url = 'x' # y\n[", "p")
	f.Fuzz(func(t *testing.T, text, name string) {
		if _, err := parseProfile(text+"hush", name); err != nil && strings.Contains(err.Error(), "hush") {
			t.Error(err)
		}
	})
}

func TestWhereSettingsComeFrom(t *testing.T) {
	useFile(t, "AWS_CONFIG_FILE", `
[profile work]
aws_access_key_id = file
aws_secret_access_key = file
s3 =
  addressing_style = path
region = file-1
services = own
[services own]
s3 =
  endpoint_url = http://127.0.0.1:3
`)
	t.Setenv("AWS_PROFILE", "work")
	t.Setenv("AWS_ENDPOINT_URL", "")
	check := func(config Config, want string) {
		t.Helper()
		c := open(t, config)
		if got := fmt.Sprintln(c.Endpoint(), c.Region(), c.s3.keys.key().ID); got != want+"\n" {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	check(Config{}, "http://127.0.0.1:3 file-1 file")
	t.Setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:2")
	t.Setenv("AWS_REGION", "env-1\r")
	t.Setenv("AWS_ACCESS_KEY_ID", "env")
	_, err := Open(Config{URL: "s3://bucket"})
	wantError(t, err, ErrRefused, "no secret")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "env")
	check(Config{}, "http://127.0.0.1:2 env-1 env")
	check(Config{Endpoint: "127.0.0.1:1", Region: "own-1", Credentials: Credentials{ID: "own", Secret: "own"}}, "https://127.0.0.1:1 own-1 own")
}

// Presigning gives a request's address without sending anything.
func TestAmazonsHosts(t *testing.T) {
	for config, want := range map[[2]string]string{
		{defaultEndpoint, "eu-north-1"}:              "bucket.s3.eu-north-1.amazonaws.com",
		{"s3.dualstack.us-west-2.amazonaws.com", ""}: "bucket.s3.dualstack.us-west-2.amazonaws.com",
	} {
		address, err := open(t, Config{Endpoint: config[0], Region: config[1]}).s3.signer.Load().PresignedGetObject(t.Context(), "bucket", "k", time.Minute, nil)
		if must(t, err); address.Host != want {
			t.Errorf("%v: got %s", config, address.Host)
		}
	}
}

func TestKeyIsReadAgainOnceRejected(t *testing.T) {
	server := s3test.New(t)
	path := useFile(t, "AWS_SHARED_CREDENTIALS_FILE", strings.Replace(goodProfile, "secret0", "secret1", 1))
	mayRead := false
	b := open(t, Config{Endpoint: server.Endpoint, MayRead: func(asked string) bool { return mayRead && asked == path }})
	must(t, os.WriteFile(path, []byte(goodProfile), 0o600))
	wantError(t, b.Put(t.Context(), "k", nil), ErrRefused, "rejects the secret", path)
	mayRead = true
	must(t, b.Put(t.Context(), "k", nil))
}

// The role's service is a mock on loopback, and each variable that could lead elsewhere is cleared.
func TestRoleIsUsedOnlyWhenAskedFor(t *testing.T) {
	var asked atomic.Int32
	mock := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		_ = json.NewEncoder(w).Encode(map[string]any{"AccessKeyId": s3test.AccessKey, "SecretAccessKey": s3test.SecretKey, "Expiration": time.Now().Add(time.Hour)})
	}))
	defer mock.Close()
	for _, variable := range []string{"WEB_IDENTITY_TOKEN_FILE", "CONTAINER_CREDENTIALS_RELATIVE_URI", "CONTAINER_CREDENTIALS_FULL_URI", "CONTAINER_AUTHORIZATION_TOKEN_FILE"} {
		t.Setenv("AWS_"+variable, "")
	}
	t.Setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", mock.URL)
	useFile(t, "AWS_SHARED_CREDENTIALS_FILE", "")
	config := Config{URL: "s3://bucket", Endpoint: s3test.New(t).Endpoint, InstanceRole: true}
	_, err := Open(config)
	wantError(t, err, ErrRefused, "AWS_EC2_METADATA_DISABLED")

	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", mock.URL)
	_, err = Open(Config{URL: config.URL, Endpoint: config.Endpoint})
	wantError(t, err, ErrRefused, "instance_role")
	b := open(t, config)
	if asked.Load() != 0 {
		t.Error("the role was fetched before any request")
	}
	must(t, b.Put(t.Context(), "k", nil))
	must(t, b.Put(t.Context(), "k", nil))
	if asked.Load() != 1 {
		t.Errorf("the role was fetched %d times", asked.Load())
	}
}

func TestKeyNeverPrints(t *testing.T) {
	config := Config{Credentials: Credentials{"hush", "hush", "hush"}}
	var out bytes.Buffer
	fmt.Fprintf(&out, "%v %+v %#v", config, config, config)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "key", config.Credentials)
	if strings.Contains(out.String(), "hush") {
		t.Error(out.String())
	}
}
