package bucket

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"net/url"
	"os"
	"time"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const (
	defaultEndpoint = "https://s3.amazonaws.com"
	defaultRegion   = "us-east-1"
	defaultPatience = time.Minute
	defaultStall    = 20 * time.Second
)

// Config says how to reach a bucket. What it leaves out comes from AWS's variables and shared files.
type Config struct {
	// URL is s3://BUCKET/PREFIX.
	URL      string
	Endpoint string
	// Region, if no one gives it, is learnt from the server.
	Region      string
	Credentials Credentials
	// InstanceRole takes the key from the machine's or the container's role, and from nowhere else.
	InstanceRole bool
	// MayRead lets a shared file be read again once its key is rejected. A daemon must not read through its own mount.
	MayRead func(path string) bool

	// Patience is how long a request is repeated while the bucket is unavailable: a minute by default.
	Patience time.Duration
	// Stall is how long a connection may move no byte: 20 seconds by default.
	Stall time.Duration
}

// settings are a Config with nothing left out.
type settings struct {
	location Location
	endpoint Endpoint
	// region is empty if the server is to name it.
	region string
	roots  *x509.CertPool
	keys   *keyring
}

func (c Config) resolve() (s settings, err error) {
	if s.location, err = ParseURL(c.URL); err != nil {
		return s, err
	}
	files := findSharedFiles()
	var shared profile
	// With an explicit key and endpoint, nothing depends on whose home this is.
	if c.Credentials == (Credentials{}) || c.Endpoint == "" {
		if shared, err = readProfile(files.config, files.profile); err != nil {
			return s, err
		}
	}
	endpoint := cmp.Or(c.Endpoint, setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"), shared["s3.endpoint_url"], shared["endpoint_url"])
	if endpoint == "" && shared["services"] != "" {
		services, err := readProfile(files.config, "services "+shared["services"])
		if err != nil {
			return s, err
		}
		endpoint = services["s3.endpoint_url"]
	}
	if s.endpoint, err = ParseEndpoint(cmp.Or(endpoint, defaultEndpoint)); err != nil {
		return s, err
	}
	s.region = cmp.Or(c.Region, s3utils.GetRegionFromURL(url.URL{Host: s.endpoint.Host}), setting("AWS_REGION", "AWS_DEFAULT_REGION"), shared["region"])
	if err := CheckRegion(cmp.Or(s.region, defaultRegion)); err != nil {
		return s, err
	}
	if s.roots, err = loadRoots(cmp.Or(setting("AWS_CA_BUNDLE"), shared["ca_bundle"])); err != nil {
		return s, err
	}
	s.keys, err = newKeyring(c, files)
	return s, err
}

// loadRoots returns nil for the system's authorities.
func loadRoots(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("AWS_CA_BUNDLE or ca_bundle must name a file of certificates: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s has no certificate: AWS_CA_BUNDLE or ca_bundle must name a file in PEM form", path)
	}
	return roots, nil
}
