package integration

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"bczfs/internal/s3test"
)

// describeCached prints all that the kernel caches of a tree.
const describeCached = `cd mnt
	find . -printf '%p %y %m %U %n %s %T@ %l\n' | sort
	find . -type f -print0 | sort -z | xargs -0 sha256sum
	getfattr -Rhd . | sort`

func TestRemoteReaderFollowsTheWriter(t *testing.T) {
	a, server := newWriter(t, "lag=1s")
	a.write("mnt/same-size", text(1, 1<<20))
	a.sh(`cd mnt; mkdir -p dir/sub other; ln -s old link
		for f in grows shrinks replaced deleted mode xattr linked dir/sub/moved; do seq 5000 >$f; done
		bczfs remote sync .`)
	b := newMachine(t, server)
	b.line.SetRule(s3test.ReadOnly)
	b.attach("ro,lag=1s")
	same := func() {
		t.Helper()
		if got, want := b.sh(describeCached), a.sh(describeCached); got != want {
			t.Fatalf("the reader has\n%s\nand the writer\n%s", got, want)
		}
	}
	same()
	b.sh(`test ! -e mnt/new; fails 'Read-only' touch mnt/x; bczfs remote status mnt | grep -q "follower of .*$1"`, a.data)
	open := b.open("mnt/deleted", os.O_RDONLY)
	defer open.Close()

	a.sh(`cd mnt
		touch -r same-size ../then; echo changed | dd of=same-size bs=1 seek=500000 conv=notrunc status=none; touch -r ../then same-size
		seq 9000 >>grows; truncate -s 10 shrinks; echo other >tmp; mv tmp replaced; rm deleted; echo new >new
		chmod 600 mode; setfattr -n user.a -v b xattr; ln linked other/linked; ln -sf new link; mv dir/sub other
		bczfs remote sync .`)
	b.sh(`bczfs remote sync mnt | grep -q 'caught up'`)
	same()
	if _, err := open.Read(make([]byte, 10)); !errors.Is(err, syscall.ESTALE) {
		t.Errorf("reading a deleted file: %v", err)
	}
	b.must(open.Close())

	// Neither side needs a command.
	a.sh(`echo more >>mnt/new`)
	b.eventually("the reader has the change", func() bool { return b.sh(`cat mnt/new`) == "new\nmore" })
	b.unmount()
	a.unmount()
}

func TestRemoteSnapshotAsTheRoot(t *testing.T) {
	a, server := newWriter(t, "")
	a.sh(`mkdir mnt/dir; echo then >mnt/dir/file; setfattr -n user.a -v then mnt; chmod 751 mnt`)
	then := a.sh(describeCached)
	a.sh(`bczfs snapshot create mnt monday
		echo now >mnt/dir/file; touch mnt/new; setfattr -x user.a mnt; chmod 755 mnt; bczfs remote sync mnt`)
	b := newMachine(t, server)
	b.refuses("add the option ro", "snapshot=monday")
	b.refuses("sunday", "ro,snapshot=sunday")
	b.attach("ro,snapshot=monday")
	if got := b.sh(describeCached); got != then {
		t.Errorf("got\n%s\nwant\n%s", got, then)
	}
	a.sh(`bczfs snapshot delete mnt monday; bczfs remote sync mnt`)
	b.sh(`bczfs remote sync mnt; fails Stale cat mnt/new`)
	b.unmount()
	a.unmount()
}
