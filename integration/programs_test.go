package integration

import "testing"

// Each program works on the mount while the optimiser runs, and is checked again after a remount.
func TestRealPrograms(t *testing.T) {
	for name, program := range map[string]struct{ work, check string }{
		"git": {
			`git init -q origin; cp -r "$SRC/go" origin; cd origin; git add .; git -c user.name=test -c user.email= commit -qm all; cd ..
			git clone -q --no-local origin mnt/clone; git -C mnt/clone gc -q`,
			`git -C mnt/clone fsck --strict; equal "$(git -C mnt/clone status --short)" ""; diff -r "$SRC/go" mnt/clone/go`,
		},
		"rsync": {
			`cp -a "$SRC/os" tree; ln tree/file.go tree/exec/link; ln -s file.go tree/symlink; setfattr -n user.note -v kept tree/file.go
			rsync -aHX tree mnt/`,
			`equal "$(rsync -aHXi tree mnt/)$(rsync -aHXic tree mnt/)" ""`,
		},
		"tar": {
			`mkdir plain out; for dir in plain mnt; do cp "$SRC/fmt/print.go" $dir/full; truncate -s 9M $dir/sparse; cat $dir/full >>$dir/sparse; done
			tar -C mnt --sparse -cf - full sparse | tar -C out -xf -; diff -r plain out`,
			`rm out/*; tar -C mnt --sparse -cf - full sparse | tar -C out -xf -; diff -r plain out`,
		},
		"sqlite": {
			`sqlite3 mnt/db 'pragma journal_mode=wal; create table t(n, body)'
			insert() { seq 300 | sed 's/.*/insert into t values (&, hex(randomblob(2000)));/' | sqlite3 -bail -cmd '.timeout 60000' mnt/db; }
			insert & insert; wait $!; sqlite3 mnt/db 'delete from t where n % 2; vacuum'`,
			`equal "$(sqlite3 mnt/db 'pragma integrity_check; select count(*), sum(n) from t')" $'ok\n300|45300'`,
		},
		"go build": {
			`cd mnt; echo 'package main; func main() { println(6 * 7) }' >main.go; mkdir tmp; GOTMPDIR=$PWD/tmp go build -o answer main.go`,
			`equal "$(mnt/answer 2>&1)" 42`,
		},
		"fio": {
			`printf '%s\n' '[global]' directory=mnt size=8m rw=randwrite bsrange=4k-64k verify=crc32c buffer_compress_percentage=60 \
				'[buffered]' fsync=32 '[mapped]' ioengine=mmap '[direct]' direct=1 >job.fio; fio job.fio`,
			`fio --verify_only job.fio`,
		},
		"flock": {
			`exec 7>mnt/lock; flock 7; exits 1 flock -n mnt/lock true`,
			`flock -n mnt/lock true`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := mounted(t, "--policy", "hot")
			stop := s.keepOptimising()
			s.sh(program.work)
			s.sh(program.check)
			stop()
			s.remount()
			s.sh(program.check)
		})
	}
}
