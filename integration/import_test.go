package integration

import "testing"

func TestAnArchiveGoesOnWhateverItsOrder(t *testing.T) {
	t.Parallel()
	mounted(t).copying(`odd_tree src; chmod 751 src
		all=(--acls --xattrs --xattrs-include='*')
		(cd src; find . -depth -print0 | tar "${all[@]}" --format=pax -S --no-recursion --null -T - -cf ../archive)
		echo newer > src/sort/sort.go; tar -C src "${all[@]}" --format=pax -rf archive ./sort/sort.go
		fails 'cut short' bczfs import <(head -c -9000 archive | head -c $(( $(stat -c %s archive) * 9 / 10 ))) mnt/in
		for _ in 1 2; do bczfs import archive mnt/in; same src mnt/in; done
		echo mine > mnt/in/sort/sort.go
		exits 1 bczfs import archive mnt/in 2> said; equal "$(grep -c 'sort.go: it exists and differs' said)" 1`)
}

func TestAJobLastsAsLongAsItsCommand(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	s.sh(`mkdir src; cp -a "$SRC/sort" src/a; cat "$SRC"/net/http/*.go > src/b; tar -C src --sort=name -cf archive .
		begin() {
			mkfifo $1; bczfs import - mnt/$1 < $1 > $1.said 2>&1 & import=$!
			exec 3> $1; head -c -300000 archive >&3
			until test -e mnt/$1/a/sort.go; do kill -0 $import; sleep 0.02; done
		}

		begin stopped; kill -STOP $import
		bczfs import src mnt/other; bczfs snapshot create mnt meanwhile; sleep 3.5
		kill -CONT $import; tail -c 300000 archive >&3; exec 3>&-
		wait $import || { cat stopped.said; exit 1; }; diff -r src mnt/stopped

		# If these jobs stayed, they would be more than one user may have.
		for i in {1..17}; do begin killed$i; kill -9 $import; wait $import || true; done`)
}

func TestAnImportThatCannotPrintHoldsUpNoRemount(t *testing.T) {
	mounted(t).sh(`mkdir -p src/a mnt/in; touch mnt/in/a; (cd src; seq -f a/%0200g 2000 | tee ../names | xargs touch); tar -C src -cf archive -T names
		mkfifo said; bczfs import archive mnt/in 2> said & import=$!
		exec 3< said; read -r -u 3; sleep 0.5
		timeout 20 mount -i -o remount,ro mnt
		tail -n 1 <&3 | grep 'a remount has stopped'; exits 1 wait $import`)
}

func TestAUserCanRepeatAnImportWhoseTopIsReadOnly(t *testing.T) {
	t.Parallel()
	mounted(t, "-o", "allow_other").sh(`mkdir -p src/sub mnt/own; echo 1 | tee src/file src/sub/file; chmod 555 src src/sub; chown 65534 mnt/own
		tar -C src -cf archive .
		for source in src archive; do
			as_nobody bczfs import $source mnt/own/$source
			as_nobody bczfs import $source mnt/own/$source > said; grep 'imported 0 files.*2 were there already' said
			equal "$(stat -c %a mnt/own/$source)" 555; diff -r src mnt/own/$source
		done
		echo 2 > src/new; fails 'new: permission denied' as_nobody bczfs import src mnt/own/src
		as_nobody mkdir -m 555 mnt/own/empty; fails 'permission denied' as_nobody bczfs import src mnt/own/empty`)
}
