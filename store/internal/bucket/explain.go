package bucket

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"unicode"

	"github.com/minio/minio-go/v7"
)

const maxQuotedRunes = 200

// failure is a try that brought no answer about an object. It does not wrap its cause, which may quote the key.
type failure struct {
	// kind is ErrUnavailable or ErrRefused.
	kind error
	text string

	badKey        bool
	unimplemented bool
	// region is where the server says the bucket is.
	region string
}

func (f *failure) Error() string { return f.text }
func (f *failure) Unwrap() error { return f.kind }

func unavailable(format string, args ...any) *failure {
	return &failure{kind: ErrUnavailable, text: fmt.Sprintf(format, args...)}
}

func refused(format string, args ...any) *failure {
	return &failure{kind: ErrRefused, text: fmt.Sprintf(format, args...)}
}

// attempt is what explain needs to know of a try.
type attempt struct {
	// permission is what S3 asks of the key, such as s3:PutObject.
	permission string
	region     string
	key        Credentials
}

// answer returns ErrNotFound, ErrExists or ErrShort, if that is what err says.
func answer(err error) error {
	reply, _ := errors.AsType[minio.ErrorResponse](err)
	switch {
	case reply.Code == minio.NoSuchKey:
		return ErrNotFound
	case reply.StatusCode == http.StatusPreconditionFailed, errors.Is(err, ErrExists):
		return ErrExists
	case reply.StatusCode == http.StatusRequestedRangeNotSatisfiable, errors.Is(err, ErrShort):
		return ErrShort
	}
	return nil
}

// explain names the cause of a failure and its cure.
func (s *s3) explain(err error, a attempt) *failure {
	if a.key == (Credentials{}) { // A role's is fetched during the first try.
		a.key = s.keys.key()
	}
	if reply, ok := errors.AsType[minio.ErrorResponse](err); ok {
		return s.explainReply(reply, a)
	}
	if role, ok := errors.AsType[*roleError](err); ok {
		return unavailable("the instance's role gave no key (%s): check that the machine has a role", a.quote(role.Error()))
	}
	if reply, ok := errors.AsType[*foreignReply](err); ok {
		switch {
		case reply.status == http.StatusBadRequest && reply.wantsTLS && !s.endpoint.TLS:
			return refused("%s expects TLS: use endpoint=https://%s", s.endpoint, s.endpoint.Host)
		case passing(reply.status):
			return unavailable("%s answers %v: try again later", s.endpoint, reply)
		}
		return refused("%s does not answer as S3 does (%v): give endpoint= the address and port of the S3 API", s.endpoint, reply)
	}
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		cure := "name its authority's certificate in AWS_CA_BUNDLE"
		if _, ok := errors.AsType[x509.HostnameError](err); ok {
			cure = "give endpoint= a name that the certificate has"
		} else if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
			cure = "renew it, or correct this machine's clock"
		}
		return refused("the certificate of %s is not trusted (%s): %s", s.endpoint, a.quote(certificate.Err.Error()), cure)
	}
	if request, ok := errors.AsType[*url.Error](err); ok {
		err = request.Err
	}
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	name, _ := errors.AsType[*net.DNSError](err)
	switch {
	case notTLS, errors.Is(err, http.ErrSchemeMismatch):
		return refused("%s does not speak TLS: if the network is trusted, use endpoint=http://%s", s.endpoint, s.endpoint.Host)
	case errors.Is(err, errIgnoresRanges), errors.Is(err, errDisordered):
		return refused("%s: %v, which a store needs: use another server or kind of bucket", s.endpoint, err)
	case name != nil && name.IsNotFound:
		return unavailable("the host %s is not known: check endpoint= and this machine's DNS", a.quote(name.Name))
	case errors.Is(err, syscall.ECONNREFUSED):
		return unavailable("nothing listens at %s: check endpoint=, and that the server runs", s.endpoint)
	case errors.Is(err, errStalled):
		return unavailable("%s does not answer: check endpoint=, the network and the server", s.endpoint)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE),
		strings.HasPrefix(err.Error(), "Connection closed by foreign host"): // That is minio-go's word for EOF.
		return unavailable("%s broke the connection: check the server, the network, and whether endpoint= needs http or https", s.endpoint)
	}
	return unavailable("%s cannot be reached (%s): check endpoint= and the network", s.endpoint, a.quote(err.Error()))
}

func passing(status int) bool {
	return status >= http.StatusInternalServerError && status != http.StatusNotImplemented && status != http.StatusInsufficientStorage ||
		status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
}

func (s *s3) explainReply(reply minio.ErrorResponse, a attempt) *failure {
	if reply.Region != a.region && CheckRegion(reply.Region) == nil && !passing(reply.StatusCode) {
		switch reply.Code {
		case "AuthorizationHeaderMalformed", "PermanentRedirect", "TemporaryRedirect", "InvalidRegion", "IllegalLocationConstraintException":
			f := refused("the bucket %s is in the region %s, not %s: use region=%[2]s", s.location.Bucket, a.quote(reply.Region), a.region)
			f.region = reply.Region
			return f
		}
	}
	said := a.quote(strings.TrimSuffix(reply.Code+": "+reply.Message, ": "))
	badKey := func(format string) *failure {
		f := refused(format, s.endpoint, s.keys.source)
		f.badKey = true
		return f
	}
	switch reply.Code {
	case "NoSuchBucket":
		return refused("%s has no bucket %s: create it, or check its name and endpoint=", s.endpoint, s.location.Bucket)
	case "InvalidAccessKeyId", "XAdminUserNotFound":
		return badKey("%s does not know the key from %s: check the key's id and endpoint=")
	case "SignatureDoesNotMatch":
		return badKey("%s rejects the secret from %s: check that it belongs to the key's id")
	case "ExpiredToken", "InvalidToken", "TokenRefreshRequired":
		return badKey("%s rejects the session token from %s: get a new one")
	case "AccessDenied", "AllAccessDisabled":
		f := refused("the key from %s is denied %s on %s: grant that, or use another key", s.keys.source, a.permission, s.location)
		f.badKey = true
		return f
	case "RequestTimeTooSkewed":
		return refused("this machine's clock is too far from that of %s: set it right", s.endpoint)
	case "AuthorizationHeaderMalformed", "PermanentRedirect", "InvalidRegion", "InvalidRegionName":
		return refused("%s does not take requests for the region %s (%s): set region= and endpoint= to the bucket's", s.endpoint, a.region, said)
	case "InvalidObjectState":
		return refused("an object of %s is archived: restore it, and exempt the prefix from the bucket's lifecycle rules", s.location)
	case "QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded":
		return refused("the bucket %s is full (%s): raise its quota or free some space", s.location.Bucket, said)
	case "InternalError", "SlowDown", "ServiceUnavailable", "RequestTimeout", "ConditionalRequestConflict", "OperationAborted", "BadDigest", "IncompleteBody", "TemporaryRedirect":
		return unavailable("%s answers %s", s.endpoint, said)
	}
	if passing(reply.StatusCode) || reply.StatusCode == http.StatusConflict {
		return unavailable("%s answers %s", s.endpoint, said)
	}
	f := refused("%s refuses %s on %s (%s): see the server's log and the bucket's settings", s.endpoint, a.permission, s.location, said)
	f.unimplemented = reply.Code == minio.NotImplemented || reply.StatusCode == http.StatusNotImplemented
	return f
}

// quote makes a server's words safe to print and to log.
func (a attempt) quote(text string) string {
	for _, secret := range []string{a.key.Token, a.key.Secret, a.key.ID} {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "(hidden)")
		}
	}
	runes := []rune(text)
	if len(runes) > maxQuotedRunes {
		runes = append(runes[:maxQuotedRunes], '…')
	}
	for i, r := range runes {
		if !unicode.IsPrint(r) {
			runes[i] = ' '
		}
	}
	return string(runes)
}
