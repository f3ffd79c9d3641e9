package integration

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// copyHelpers has odd_tree, which makes one of each thing, and same, which compares all that cp -a keeps.
const copyHelpers = `
odd_tree() (
	mkdir "$1"; cd "$1"
	cp -a "$SRC/sort" "$SRC/go/ast" .
	mkdir -p deep/$(printf 'long-name-%.0s' {1..20})/er empty shut acl
	cat "$SRC"/net/http/*.go > large; head -c 70000 large > $'new\nline \xff\e[1m'; : > nothing; head -c 9000 /dev/zero > zeros
	truncate -s 40M sparse; echo middle | dd of=sparse bs=1M seek=20 conv=notrunc status=none
	truncate -s 900K small-sparse; echo end >> small-sparse
	ln large deep/second; ln large third; ln -s ../large deep/link; ln -s /nowhere dangling; ln dangling dangling-too
	mkfifo fifo; mknod null c 1 3; mknod disk b 259 70000
	echo secret > shut/file; chown -R 1234:5678 shut; chmod 6750 shut/file; chmod 2500 shut
	setfattr -n user.a=b%c -v 0x00ff0a large; setfattr -n user.empty nothing; setfattr -n trusted.t -v 1 zeros
	setfacl -m u:1234:rw,g:5678:r zeros; setfacl -m d:u:1234:rx,u:daemon:x acl
	find . -depth -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +
)
describe() (
	cd "$1"
	find . -printf '%p %y %m %U:%G %n %l %T@\n' | sort
	find . -type f -printf '%p %s ' -execdir sh -c 'cksum < "$0"' {} \; | sort
	find . -type b,c -exec stat -c '%n %t:%T' {} + | sort
	find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
)
same() { diff -a <(describe "$1") <(describe "$2"); }
`

func (s *site) copying(script string) {
	s.Helper()
	s.sh(copyHelpers + script)
}

func TestImportAndCloneKeepWhatCpKeeps(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.copying(`odd_tree src
		stat -c %x src/large src/deep > before
		test ! -e mnt/in; test ! -e mnt/copy; ls mnt
		bczfs import src mnt/in
		stat -c %x src/large src/deep | cmp - before
		stat -c %x mnt/in/large mnt/in/deep | cmp - before
		same src mnt/in
		(( $(stat -c %b mnt/in/sparse) < 100 ))
		bczfs import src mnt/in | grep 'imported 0 files.*there already'
		bczfs clone mnt/in mnt/copy
		equal "$(ls mnt | xargs)" "copy in"
		same src mnt/copy
		echo more >> mnt/copy/large; cmp src/large mnt/in/large; cmp mnt/copy/large mnt/copy/third
		fails 'exists' bczfs clone mnt/in/large mnt/copy/zeros
		bczfs clone mnt/in/large mnt; bczfs clone mnt/in/dangling mnt/
		cmp src/large mnt/large; equal "$(readlink mnt/dangling)" /nowhere
		fails "not in the source's store" bczfs clone mnt/in elsewhere
		bczfs snapshot create mnt monday; rm -r mnt/in
		bczfs clone mnt/.bczfs/snapshots/monday/in mnt/old
		equal "$(ls mnt/.bczfs/snapshots)" monday
		bczfs optimize mnt`)
	s.unmount()
	s.copying(`bczfs import src data/unmounted; bczfs clone data/unmounted data/twin; bczfs clone data/.bczfs/snapshots/monday/in data/older`)
	s.mount()
	s.copying(`for dir in old older unmounted twin; do same src mnt/$dir; done`)
}

func TestImportGivesWhatTarGives(t *testing.T) {
	t.Parallel()
	mounted(t).copying(`odd_tree src
		all=(--acls --xattrs --xattrs-include='*')
		check() { mkdir "$1.want"; tar -C "$1.want" "${all[@]}" -xpf "$1" 2>/dev/null; same "$1.want" "mnt/$1"; }
		tar -C src --format=gnu -Sczf gnu .; bczfs import gnu mnt/gnu; check gnu
		tar -C src --format=pax "${all[@]}" -S --zstd -cf pax .; bczfs import - mnt/pax < <(cat pax); check pax; same src mnt/pax
		(( $(stat -c %b mnt/pax/sparse) < 100 ))
		bsdtar -C src --format pax -cf bsd . 2>/dev/null; bczfs import bsd mnt/bsd; same src mnt/bsd

		# A later member replaces an earlier one, and directories need no members.
		mkdir -p two/a/b; echo 1 > two/a/b/f; tar -C two -cf twice a/b/f; echo 2 > two/a/b/f; tar -C two -rf twice a/b/f
		bczfs import twice mnt/twice; equal "$(cat mnt/twice/a/b/f) $(stat -c %a mnt/twice/a)" "2 755"

		tar -C src -cf whole large; head -c 1500000 whole > short
		fails 'cut short' bczfs import short mnt/short; equal "$(ls -A mnt/short)" ""
		fails 'no tar archive' bczfs import src/large mnt/bad
		fails 'empty' bczfs import - mnt/bad < /dev/null`)
}

func TestAnArchiveStaysInItsDestination(t *testing.T) {
	t.Parallel()
	mounted(t).copying(`mkdir -p mnt/outside mnt/dest/there src/real; echo mine > mnt/outside/file; echo x > src/real/x; ln src/real/x src/y
		ln -s ../outside src/way; ln -s ../outside mnt/dest/old
		tar -C src -cf bad way
		for name in way/x old/x ../outside/x /absolute; do tar -C src -Prf bad --transform "s,.*,$name," real/x; done
		tar -C src -Prf bad --transform 's,real/x,way/file,RS' real/x y
		exits 1 bczfs import --replace bad mnt/dest 2> said
		for name in way/x old/x ../outside/x y; do grep -F "bczfs: $name: " said; done
		equal "$(ls mnt/outside) $(stat -c %h mnt/outside/file) $(cat mnt/dest/absolute)" "file 1 x"`)
}

func TestImportReplacesOnlyWhenTold(t *testing.T) {
	t.Parallel()
	mounted(t).copying(`mkdir -p src/dir src/was-file mnt/dest/dir; chmod 700 src/dir; echo new | tee src/{file,other} src/dir/added
		echo older | tee mnt/dest/{file,was-file,dir/own}; cat mnt/dest/file; ls mnt/dest/dir
		exits 1 bczfs import src mnt/dest 2> said
		grep 'file: it exists and differs' said; grep 'dir: .*keeps its mode 755' said; grep '2 paths were' said
		equal "$(cat mnt/dest/{file,other} | xargs) $(ls mnt/dest/dir | xargs) $(stat -c %a mnt/dest/dir)" "older new added own 755"
		bczfs import --replace src mnt/dest
		equal "$(cat mnt/dest/file) $(stat -c %a mnt/dest/dir)" "new 700"; test -d mnt/dest/was-file

		mkdir -p mnt/a/a; echo inner > mnt/a/a/f; echo outer > mnt/a/f
		fails 'source itself' bczfs import --replace mnt/a mnt; equal "$(cat mnt/a/f)" outer
		fails 'source itself' bczfs import mnt/a mnt/a
		bczfs import . mnt/all 2> said
		grep "data: .*DATA" said; grep "mnt/all: .*destination" said; cmp src/file mnt/all/src/file`)
}

func TestCopiesHaveTheCallersRights(t *testing.T) {
	t.Parallel()
	mounted(t, "-o", "allow_other").copying(`mkdir -p src/sub mnt/{own,closed,tree/sub} view
		echo 1 > src/program; chmod 6755 src/program; setfattr -n security.x -v 1 src/program; echo 2 > src/sub/file
		chown 65534 mnt/own; mkdir -m 1777 mnt/sticky; echo root > mnt/sticky/program
		as_nobody bczfs import src mnt/own/in
		equal "$(stat -c '%a %u:%g' mnt/own/in/program)$(getfattr -m - mnt/own/in/program)" "755 65534:65534"
		fails 'permission denied' as_nobody bczfs import src mnt/closed
		fails 'program: operation not permitted' as_nobody bczfs import --replace src mnt/sticky
		mkdir -p mnt/own/mixed/sub; chown 65534 mnt/own/mixed
		fails 'sub/file: permission denied' as_nobody bczfs import src mnt/own/mixed
		setfacl -m g:77:rwx mnt/own/mixed/sub
		setpriv --reuid=65534 --regid=65534 --groups=77 bczfs import src mnt/own/mixed
		mknod src/null c 1 3; echo 3 > src/private; chmod 600 src/private
		exits 1 as_nobody bczfs import src mnt/own/more 2> said; grep 'null: only root' said; grep 'private: permission denied' said

		echo 1 > mnt/tree/program; chmod 4755 mnt/tree/program; setfattr -n trusted.t -v 1 mnt/tree/program; echo 2 > mnt/tree/sub/file
		as_nobody bczfs clone mnt/tree mnt/own/copy
		equal "$(stat -c '%a %u' mnt/own/copy/program)$(getfattr -m - mnt/own/copy/program)" "755 65534"
		fails 'permission denied' as_nobody bczfs clone mnt/tree mnt/closed/copy
		setfacl -m u:65534:- mnt/tree/sub/file
		fails '"sub/file" in the source: permission denied' as_nobody bczfs clone mnt/tree mnt/own/leak; test ! -e mnt/own/leak
		setfacl -b mnt/tree/sub/file

		mount --bind -o ro mnt view
		fails 'read-only' bczfs import src view/own; fails 'read-only' as_nobody bczfs clone view/tree view/own/ro
		umount view; mount -t tmpfs tmpfs mnt/tree/sub
		fails 'mounted there' as_nobody bczfs clone mnt/tree mnt/own/masked
		fails 'sub: something is mounted there' bczfs import src mnt/tree
		umount mnt/tree/sub

		# The root of a user namespace is nobody outside it.
		tar -C src --owner=0 --group=0 -cf archive program null
		fails 'null: only root' as_nobody unshare -Ur bczfs import archive mnt/own/nested
		equal "$(stat -c '%a %u' mnt/own/nested/program)" "6755 65534"
		fails 'permission denied' as_nobody unshare -Ur bczfs import archive mnt/closed`)
}

func TestImportGoesOnAfterAKill(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(`mkdir src; cp -a "$SRC/sort" src/a; cat "$SRC"/net/http/*.go > src/b; tar -C src --sort=name -cf archive .`)
	for _, victim := range []string{"command", "daemon"} {
		// The stream stops in the last file.
		s.sh(`mkfifo $1.pipe; bczfs import - mnt/$1 < $1.pipe > said 2>&1 & echo $! > pid
			{ head -c -300000 archive; exec sleep 600; } > $1.pipe 2> /dev/null & echo $! > writer`, victim)
		s.eventually("the first files are there", func() bool {
			if said, _ := os.ReadFile(s.path("said")); len(said) > 0 {
				s.Fatalf("the import has ended: %s", said)
			}
			_, err := os.Stat(s.path("mnt/" + victim + "/a/sort.go"))
			return err == nil
		})
		if s.sh(`sync mnt`); victim == "daemon" {
			s.daemon.Kill()
		}
		if s.sh(`kill -9 $(cat pid writer) || true`); victim == "daemon" {
			s.mount()
		}
		s.sh(copyHelpers+`test ! -e mnt/$1/b; bczfs import archive mnt/$1 | grep 'there already'
			mkdir $1; tar -C $1 -xf archive; same $1 mnt/$1`, victim)
	}
}

func TestAnInterruptedImportShowsProgressAndEnds(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(`mkdir src; cat "$SRC"/net/http/*.go > src/file; tar -C src -cf archive .
		cat > run <<-'END'
			mkfifo pipe; exec 3<> pipe; head -c 1000000 archive >&3 &
			bczfs import - "$1/in" < pipe & import=$!
			until grep -q 'importing 9' screen; do sleep 0.05; done
			kill $import; wait $import; echo "exit code $?"; rm pipe
		END`)
	interrupt := `rm -f screen; timeout 30 script -qfc "bash run $1" screen; grep 'same command goes on' screen; grep 'exit code 130' screen`
	s.sh(interrupt, "mnt")
	s.unmount()
	s.sh(interrupt, "data")
	s.mount()
	s.sh(`equal "$(ls -A mnt/in) $(stat -c %a mnt/in)" " 700"; bczfs import archive mnt/in; equal "$(ls -A mnt/in) $(stat -c %a mnt/in)" "file 755"`)
}

func TestCloneHasWhatTheKernelHolds(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(`mkdir mnt/dir; echo before > mnt/dir/file`)
	file := s.open("mnt/dir/file", os.O_RDWR)
	defer file.Close()
	mapped, err := unix.Mmap(int(file.Fd()), 0, 6, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	s.must(err)
	copy(mapped, "mapped")
	s.sh(`bczfs clone mnt/dir mnt/copy; equal "$(cat mnt/copy/file)" mapped`)
	s.must(unix.Munmap(mapped))
}

func TestMountingOverFilesNamesImport(t *testing.T) {
	t.Parallel()
	newSite(t).sh(`mkdir full; touch full/file
		bczfs mount data empty 2> said; bczfs umount empty; exits 1 grep import said
		bczfs mount data full 2> said; bczfs umount full; grep 'full has files.*bczfs import full DATA' said
		bczfs import full data | grep 'imported 1 file'`)
}

func TestImportTrustsNoArchiveThatIsNotWhole(t *testing.T) {
	t.Parallel()
	mounted(t).sh(`mkdir src; echo 1 > src/a; head -c 200000 /dev/urandom > src/noise; tar -C src -cf whole a noise; gzip -k whole

		# Only the checksum at its end shows this damage, and the file has the right size and time.
		cp whole.gz bad.gz; printf XXXXXXXX | dd of=bad.gz bs=1 seek=100000 conv=notrunc status=none
		exits 1 bczfs import bad.gz mnt/in 2> said; grep 'damaged.*--replace' said; exits 1 grep 'goes on' said
		fails 'noise: it exists and differs' bczfs import whole.gz mnt/in
		bczfs import --replace whole.gz mnt/in; cmp src/noise mnt/in/noise
		bczfs import whole.gz mnt/in | grep '2 were there already'

		for bytes in 600 1024; do fails 'cut short' bczfs import <(head -c $bytes whole) mnt/short; done
		fails 'cut short' bczfs import <(head -c -3 whole.gz) mnt/short
		fails 'another archive' bczfs import <(cat whole whole) mnt/joined
		for pack in cat gzip 'zstd --long=31'; do for zeros in 1 5 5000; do
			bczfs import <(cat whole | $pack; head -c $zeros /dev/zero) mnt/padded
		done; done
		bczfs import <(head -c 5000 whole | gzip; tail -c +5001 whole | gzip) mnt/members; cmp src/noise mnt/members/noise`)
}

func TestCopiesTakeNamesAndGroupsAsCpAndTarDo(t *testing.T) {
	t.Parallel()
	mounted(t, "-o", "allow_other").copying(`mkdir -p src/dir; echo 1 > src/dir/file; chmod 775 src; touch -d 2001-02-03 src/dir{/file,} src
		(cd src; find . -depth | tar --no-recursion -T - -c) | bczfs import - mnt/in; same src mnt/in

		mkdir -m 2777 mnt/team; chgrp 77 mnt/team
		as_nobody bczfs clone mnt/in mnt/team/clone; as_nobody bczfs import src mnt/team/import
		equal "$(find mnt/team ! -gid 77)" ""

		ln -s in mnt/link; bczfs clone mnt/link/ mnt/followed; test ! -L mnt/followed; same src mnt/followed
		fails 'no such' bczfs clone mnt/in/dir/file mnt/missing/; test ! -e mnt/missing`)
}
