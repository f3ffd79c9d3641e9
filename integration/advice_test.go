package integration

import "testing"

func TestMisleadingInputIsRefused(t *testing.T) {
	t.Parallel()
	mounted(t).sh(`
		fails "is a store's DATA" bczfs policy set --dry-run data
		fails "is a store's DATA" bczfs bench data
		mkdir plain; echo text >plain/format; bczfs policy set --dry-run plain | grep '^archive'
		fails 'a rule is no pattern' bczfs policy apply --create - mnt <<<$'[policies]\n"logs-202?" = "archive"'`)
}
