package store

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
)

// failUploads gives a fault to the uploads of segments.
func failUploads(fault s3test.Fault) s3test.Rule {
	return func(r s3test.Request) s3test.Fault {
		if r.Kind == s3test.Put && strings.Contains(r.Key, "/data/") {
			return fault
		}
		return s3test.Pass
	}
}

// backUp returns a function that deletes the objects under a part of the prefix that have come since.
func (s *site) backUp(under string) (setBack func()) {
	had := s.keys(under)
	return func() {
		for _, key := range s.keys(under) {
			if !slices.Contains(had, key) {
				if err := os.Remove(s.path(key)); err != nil {
					s.t.Fatal(err)
				}
			}
		}
	}
}

func TestFailingUploadsStayInTheStatus(t *testing.T) {
	t.Parallel()
	m := newSite(t).writer()
	m.put("file", prose(1, 1000))
	m.proxy.SetRule(failUploads(s3test.Deny))
	m.expectError(m.SyncRemote(t.Context(), nil), nil, "s3:PutObject")
	failed := time.Now()
	m.expectError(m.sweepBucket(), nil, "s3:PutObject")
	if since := m.status().FailingSince; since.IsZero() || since.After(failed) {
		t.Errorf("uploads have failed since before %v, and the status says %v", failed, since)
	}
}

func TestCopyOfADataInUseIsRefusedInAnOutage(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, copied := site.writer(), site.newMachine()
	m.publish()
	m.must(os.CopyFS(copied.data, os.DirFS(m.data)))
	copied.options.Remote.Endpoint, copied.options.Remote.Patience = m.proxy.Endpoint, 100*time.Millisecond
	m.proxy.SetRule(s3test.Always(s3test.Drop))
	copied.expectError(copied.tryMount(), ErrHeld, m.data)
}

func TestResumedUploadReplacesAnObjectOfAnotherHistory(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.publish()
	setBack := site.backUp("head/")
	m.mkdir("dir", "")
	m.publish()
	m.put("file", noise(1, 5000))
	m.publish()
	setBack()

	// A writer keeps clear of the keys that it finds, so this one arrives late.
	left := site.keys("data/")
	m.must(os.Rename(site.path(left[0]), site.path("aside")))
	next := site.successor()
	m.must(errors.Join(os.MkdirAll(site.path("data"), 0o700), os.Rename(site.path("aside"), site.path(left[0]))))
	next.put("file", noise(2, 5000))
	next.proxy.SetRule(failUploads(s3test.Deny))
	next.expectError(next.Close(), ErrUnsent)
	next.proxy.SetRule(nil)
	next.mount().publish()
	if keys := site.keys("data/"); !slices.Equal(keys, left) {
		t.Fatalf("the histories do not share a key: %q, and then %q", left, keys)
	}
	site.follower().expect("file", noise(2, 5000))
}

func TestSegmentThatRotsAfterItsUploadIsPublished(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("file", noise(1, 5000))
	m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if strings.Contains(r.Key, "/index/") {
			return s3test.Deny
		}
		return s3test.Pass
	})
	m.expectError(m.Close(), ErrUnsent)
	m.proxy.SetRule(nil)
	flipByte(t, m.data+"/segments/0000000001.seg", 1000)
	m.mount().publish()
	m.expect("file", noise(1, 5000))
}

func TestStoreMovesOnlyToAWholeCopy(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	for i := range 3 {
		m.put(fmt.Sprint(i), noise(uint64(i), 5000))
		m.publish()
	}
	want := m.tree()
	m.evictAll()
	m.close()
	old := site.path("")
	site.prefix += "-new"
	m.options.Remote.URL += "-new"
	copyAll := func() { m.must(exec.Command("cp", "-a", old+"/.", site.path("")).Run()) }
	copyAll()
	for i, key := range site.keys("data/") {
		if i == 1 {
			m.must(os.Truncate(site.path(key), 100))
		} else {
			m.must(os.Remove(site.path(key)))
		}
		m.expectError(m.tryMount(), nil, key, "finish copying")
		copyAll()
	}
	m.must(os.RemoveAll(old))
	m.mount().expectTree(want, "the moved store")
}

func TestWriterKnowsThatARestoredBucketLacksItsChanges(t *testing.T) {
	t.Parallel()
	for _, writtenAgain := range []bool{false, true} {
		site := newSite(t)
		m := site.newMachine()
		m.options.Remote.Grace = time.Hour
		m.mount().publish()
		setBack := site.backUp("")
		m.put("only here", prose(1, 1000))
		m.publish()
		if setBack(); writtenAgain {
			site.successor().close()
		}
		m.expectError(m.Close(), ErrUnsent, "set back")
		m.Store = nil
		if status, err := RemoteStatusOf(m.data, unlockerFor(t)); err != nil || status.UnsentSince.IsZero() {
			t.Errorf("written again %t: the status is %+v: %v", writtenAgain, status, err)
		}
	}
}

func TestOutOfDateDataIsNotCalledRedundantBesideAnotherHistory(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.Grace = time.Hour
	m.mount().close()
	setBack := site.backUp("")
	m.mount().put("only here", prose(1, 1000))
	m.close()
	setBack()
	site.writer().close()
	m.expectError(m.tryMount(), ErrOutOfDate, "set back", "copy")
}

func TestIdleWriterDeletesNothingFromARestoredBucket(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("file", noise(1, 5000))
	m.publish()
	setBack := site.backUp("")
	m.remove("file")
	m.must(errors.Join(m.orphans.Reap(t.Context()), m.collect(t.Context(), collector.Routine, index.Routine)))
	m.publish()
	setBack()
	m.expectError(m.sweepBucket(), ErrOutOfDate, "set back")
	site.follower().expect("file", noise(1, 5000))
}

func TestStatusNamesTheSuccessor(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.publish()
	next := site.successor()
	m.expectError(m.SyncRemote(t.Context(), nil), ErrTakenOver)
	if status := m.status(); status.Role != RoleTakenOver || !strings.HasSuffix(status.Holder, next.data) || !status.UnsentSince.IsZero() {
		t.Errorf("the status is %+v", status)
	}
}

func TestDataThatGoesOnWithoutItsLinkForgetsTheBucket(t *testing.T) {
	t.Parallel()
	m := newSite(t).writer()
	m.put("file", noise(1, 5000))
	m.close()
	link := m.data + "/remote"
	m.must(os.Rename(link, link+".old"))
	m.options.Remote = RemoteOptions{}
	m.mount().put("later", nil)
	m.close()

	// With the file back, the bucket must not pass for up to date.
	m.must(os.Rename(link+".old", link))
	m.expectError(m.tryMount(), ErrOutOfDate, "never reached the bucket")
	m.must(errors.Join(os.Remove(link), os.Remove(m.data+"/segments/0000000001.seg")))
	if report, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)}); err != nil || len(report.Problems) != 1 {
		t.Errorf("with a segment lost since, fsck says %+v and %v", report.Problems, err)
	}
}

func TestKeyCanBeReplacedUnderAnOpenStore(t *testing.T) {
	m, path := newSite(t).newMachine(), t.TempDir()+"/credentials"
	useSecret := func(secret string) {
		m.must(os.WriteFile(path, fmt.Appendf(nil, "[default]\naws_access_key_id=%s\naws_secret_access_key=%s\n", s3test.AccessKey, secret), 0o600))
	}
	m.mount().close()
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", path)
	useSecret("revoked")
	m.proxy.SetRule(s3test.Always(s3test.Drop))
	m.impatient().proxy.SetRule(nil)
	m.expectError(m.SyncRemote(t.Context(), nil), nil, "rejects the secret")
	useSecret(s3test.SecretKey)
	m.publish()
}

func TestRepairGivesNothingUpForAnObjectOfAnotherHistory(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.close()
	backup, latest := t.TempDir(), t.TempDir()
	replace := func(dir, with string) {
		m.must(errors.Join(os.RemoveAll(dir), exec.Command("cp", "-a", with, dir).Run()))
	}
	replace(backup, site.path(""))
	m.mount().put("file", noise(1, 5000))
	m.publish()
	m.evictAll()
	m.close()
	replace(latest, site.path(""))

	replace(site.path(""), backup)
	other := site.writer()
	other.put("other", noise(2, 5000))
	other.publish()
	other.close()
	_, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
	m.expectError(err, ErrUnavailable, "set back")

	replace(site.path(""), latest)
	m.mount().expect("file", noise(1, 5000))
}
