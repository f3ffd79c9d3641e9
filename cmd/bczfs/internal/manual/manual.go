// Package manual turns the commands' help into a man page.
package manual

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

const files = `/var/log/bczfs.log                 root's daemons log here
~/.local/state/bczfs/bczfs.log     other users' daemons log here
/usr/share/doc/bczfs               the manual and example policy files`

// Page returns bczfs(1) in roff.
func Page(root *cobra.Command) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH BCZFS 1 \"\" bczfs \"User Commands\"\n.SH NAME\nbczfs \\- %s\n", strings.ToLower(root.Short))
	page.WriteString(".SH SYNOPSIS\n.B bczfs\n.I command\n[flags] [arguments]\n.SH DESCRIPTION\n" + prose(root.Long) + verbatim(root.Example) + ".SH COMMANDS\n")
	describeAll(&page, root)
	page.WriteString(".SH FILES\n" + verbatim(files) + ".SH SEE ALSO\n.BR fusermount3 (1),\n.BR mount (8)\n")
	return page.String()
}

func describeAll(page *strings.Builder, parent *cobra.Command) {
	for _, command := range parent.Commands() {
		if !command.IsAvailableCommand() {
			continue
		}
		description := command.Long
		if description == "" {
			description = command.Short + "."
		}
		fmt.Fprintf(page, ".SS %s\n%s", escape(command.UseLine()), prose(description))
		page.WriteString(verbatim(command.NonInheritedFlags().FlagUsagesWrapped(72)) + verbatim(command.Example))
		if command.Name() != "completion" {
			describeAll(page, command)
		}
	}
}

// prose lets roff fill each paragraph, except one with indented lines.
func prose(text string) (roff string) {
	for paragraph := range strings.SplitSeq(strings.TrimSpace(text), "\n\n") {
		if strings.Contains("\n"+paragraph, "\n ") {
			roff += verbatim(paragraph)
		} else {
			roff += ".PP\n" + escape(paragraph) + "\n"
		}
	}
	return roff
}

func verbatim(text string) string {
	if text == "" {
		return ""
	}
	return ".PP\n.EX\n" + escape(strings.TrimRight(text, "\n")) + "\n.EE\n"
}

func escape(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n.", "\n\\&.").Replace(text)
}
