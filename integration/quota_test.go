package integration

import (
	"bytes"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

const quotaHelpers = `
over() { fails 'Disk quota exceeded' "$@"; }
# used prints the bytes and the files of the first quota that is listed.
used() { bczfs quota list --json "$1" | awk '/"used_/ && n++ < 2 {print $2 + 0}' | xargs; }
`

func TestProgramsStopAtAQuota(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(quotaHelpers + `
		cd mnt; mkdir q tree; head -c 3M /dev/urandom >tree/large; touch q/empty
		equal "$(bczfs quota set q 2MiB --files 4)" "q uses 0 B of 2.0 MiB and 1 of 4 files"
		over dd if=/dev/zero of=q/fill bs=4k count=1024
		equal "$(df --output=size,used,avail,itotal,iused q/fill | tail -1 | xargs)" "2048 2048 0 4 2"
		bczfs stats . | grep 'quota of q has used 2.0 MiB of 2.0 MiB'
		rm q/fill
		over truncate -s 3M q/empty
		over fallocate -l 3M q/empty
		over fallocate -n -l 3M q/empty
		over cp tree/large q/empty; : >q/empty
		over mv tree/large q
		over mv tree q
		over ln tree/large q
		mkdir q/a; ln -s a q/b; mkfifo q/c
		over touch q/d
		equal "$(used q)" "0 4"
		bczfs quota unset q; mv tree q
		fails 'no quota of its own' bczfs quota unset q
		bczfs quota set q 1MiB 2>&1 | grep 'over the limit'
		cd ..`)
	s.unmount()
	s.sh(quotaHelpers + `equal "$(used data)" "3145728 6"; bczfs quota set data none --files 7`)
	s.mount()
	s.sh(quotaHelpers + `over touch mnt/more; rm -r mnt/q/tree; touch mnt/more; bczfs quota list mnt | grep -E '^q +0 B +1.0 MiB +4 +- +0%$'`)
}

func TestQuotaCommandsNameWhatIsWrong(t *testing.T) {
	t.Parallel()
	mounted(t).sh(`
		mkdir mnt/q $'mnt/\e[2J\xff'; touch mnt/file
		for size in 1.5G '1.5 GB' 1500mb ' 1500000000 '; do
			bczfs quota set mnt/q "$size"; bczfs quota list --json mnt | grep '"limit_bytes": 1500000000,'
		done
		fails 'comma' bczfs quota set mnt/q 1,5G
		for size in 0 lots 10% 99EiB; do fails 'is not a size' bczfs quota set mnt/q $size; done
		fails 'too large' bczfs quota set mnt/q 9EiB
		for count in 0 -1 10k 1,000 1.5; do fails 'is not a count' bczfs quota set mnt/q 1G --files=$count; done
		fails 'limits nothing' bczfs quota set mnt/q none
		fails 'is on a directory' bczfs quota set mnt/file 1G
		fails 'no such file' bczfs quota set mnt/missing 1G
		bczfs quota set $'mnt/\e[2J\xff' 1G >out; bczfs quota list mnt >>out; bczfs quota list --json mnt >>out
		grep path_base64 out; exits 1 grep $'\e' out`)
}

func TestOthersSeeQuotasAndCannotSetThem(t *testing.T) {
	t.Parallel()
	mounted(t, "-o", "allow_other").sh(quotaHelpers + `
		mkdir -m 777 mnt/open; mkdir -m 700 mnt/secret; mkdir mnt/secret/project; echo 1234 >mnt/secret/file; chown 4242 mnt/secret/file
		bczfs quota set mnt/open 1MiB; bczfs quota set mnt/secret/project 1MiB
		fails 'only root' as_nobody bczfs quota set mnt/open 1GiB
		fails 'only root' as_nobody bczfs quota unset mnt/open
		over as_nobody dd if=/dev/zero of=mnt/open/fill bs=64k count=17
		equal "$(as_nobody bczfs quota list mnt | awk 'NR > 1 {print $1}')" open
		owners() { "$@" bczfs stats --owners --json mnt | awk '/"uid"/ {print $2 + 0}' | xargs; }
		equal "$(owners), $(owners as_nobody)" "65534 4242, 65534"
		bczfs stats --owners mnt | grep -E '^nobody +1 +1.0 MiB'
		bczfs stats --owners --prometheus mnt >metrics
		grep 'owner_logical_bytes.*uid="4242"} 5$' metrics; grep 'quota_used_bytes.*directory="open"} 1048576$' metrics
		bczfs stats --owners --html - mnt | grep -c -e '<h2>Owners' -e '<h2>Quotas' | grep 2`)
}

func TestAQuotaLosesNothingThatTheKernelHolds(t *testing.T) {
	t.Parallel()
	s := mounted(t, "-o", "writeback")
	s.sh(`mkdir mnt/q; truncate -s 1M mnt/q/mapped; bczfs quota set mnt/q 2MiB`)
	data := text(1, 4<<20)
	s.must(os.WriteFile(s.path("mnt/q/written"), data, 0o644))
	file := s.open("mnt/q/mapped", os.O_RDWR)
	mapping, err := unix.Mmap(int(file.Fd()), 0, 1<<20, unix.PROT_WRITE|unix.PROT_READ, unix.MAP_SHARED)
	s.must(err)
	copy(mapping, data)
	s.must(unix.Msync(mapping, unix.MS_SYNC))
	s.must(unix.Munmap(mapping))
	s.must(file.Close())
	s.sh(quotaHelpers + `over touch mnt/q/more; equal "$(used mnt)" "5242880 2"`)
	s.remount()
	for name, want := range map[string][]byte{"written": data, "mapped": data[:1<<20]} {
		if got, err := os.ReadFile(s.path("mnt/q/" + name)); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s has %d other bytes, %v", name, len(got), err)
		}
	}
}

func TestAQuotaIsRightAfterAKill(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(`mkdir -p mnt/q mnt/tree/sub; bczfs quota set mnt/q 1GiB
		for i in $(seq 40); do head -c ${i}001 /dev/urandom >mnt/tree/sub/$i; done
		mv mnt/tree mnt/q; sync mnt; rm mnt/q/tree/sub/1?; head -c 9M /dev/urandom >mnt/q/unsynced`)
	s.daemon.Kill()
	s.sh(`umount -l mnt || true`)
	s.mount()
	s.sh(quotaHelpers + `equal "$(used mnt)" "$(find mnt/q -mindepth 1 -printf '%y %s\n' | awk '$1 == "f" {sum += $2} END {print sum, NR}')"`)
}

func TestCopiesStopAtAQuota(t *testing.T) {
	t.Parallel()
	mounted(t).sh(quotaHelpers + `
		recount() { find "$1" -mindepth 1 -printf '%y %i %s\n' | awk '$1 == "f" && !seen[$2]++ {sum += $3} END {print sum + 0, NR}'; }
		mkdir -p mnt/q source/d{1..40}/e{1..30}; ln -s d1 source/link
		for i in {1..40}; do head -c 50000 /dev/urandom >source/d$i/file; done; ln source/d1/file source/d2/again
		bczfs import source mnt/tree; bczfs snapshot create mnt s
		read -r bytes files < <(recount source)

		for limit in "$((bytes - 1))" "1GiB --files $files"; do
			bczfs quota set mnt/q $limit
			fails 'exceed a quota' bczfs clone mnt/tree mnt/q/copy
			fails 'exceed a quota' bczfs snapshot restore mnt/tree s --to mnt/q/copy
			equal "$(used mnt/q) $(ls -A mnt/q)" "0 0 "
		done
		bczfs quota set mnt/q $bytes --files $((files + 1))
		bczfs clone mnt/tree mnt/q/copy
		equal "$(used mnt/q)" "$bytes $((files + 1))"
		rm -r mnt/q/copy

		bczfs quota set mnt/q 1MB
		fails 'exceed a quota' bczfs import source mnt/q/copy
		equal "$(used mnt/q)" "$(recount mnt/q)"; [ "$(used mnt/q | cut -d' ' -f1)" -le 1000000 ]
		bczfs quota set mnt/q $bytes
		bczfs import source mnt/q/copy; diff -r source mnt/q/copy
		equal "$(used mnt/q)" "$bytes $((files + 1))"

		mkdir large; head -c 40M /dev/urandom >large/file
		fails 'exceed a quota' bczfs import large mnt/q/large
		equal "$(used mnt/q)" "$(recount mnt/q)"`)
}

func TestDeletedFilesCountOnlyWhileTheyAreOpen(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(quotaHelpers + `
		mkdir mnt/q; bczfs quota set mnt/q 64KiB
		head -c 40K /dev/zero >mnt/q/held; exec 3<mnt/q/held; rm mnt/q/held
		equal "$(used mnt/q)" "40960 0"
		over truncate -s 40K mnt/q/next
		exec 3<&-; truncate -s 40K mnt/q/next; rm mnt/q/next`)
	// The kernel lets go of each file some time after it has been deleted.
	for range 500 {
		s.must(os.WriteFile(s.path("mnt/q/file"), make([]byte, 64<<10), 0o644))
		s.must(os.Remove(s.path("mnt/q/file")))
	}
}

func TestAnImportsPartialFileCountsOnce(t *testing.T) {
	t.Parallel()
	mounted(t).sh(quotaHelpers + `
		mkdir source mnt/q; head -c 64M /dev/zero >source/large; for i in {1..40}; do head -c 2M /dev/zero >source/small$i; done
		bczfs quota set mnt/q 144MiB; tar -C source --sort=name -c . | bczfs import - mnt/q/copy
		equal "$(used mnt/q)" "150994944 42"`)
}
