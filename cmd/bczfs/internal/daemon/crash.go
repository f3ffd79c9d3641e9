package daemon

import (
	"os"
	"runtime/debug"

	"bczfs/cmd/bczfs/internal/passphrase"
)

// abortOnCrash has a panic or a fatal error end the process by SIGABRT, which a supervisor takes for a crash.
// Go's own way is the exit code 2, which here means wrong usage.
func abortOnCrash() {
	debug.SetTraceback("crash")
	if os.Getenv("GOTRACEBACK") == "crash" {
		return
	}
	// A core would hold users' data.
	passphrase.ForbidCores()
}
