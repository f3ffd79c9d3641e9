package store

import (
	"flag"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"testing"

	"bczfs/store/internal/seal"
)

var allEncrypted = flag.Bool("encrypted", false, "encrypt the stores of all tests")

// testUnlocker has no passphrase, so that opening costs no time.
var testUnlocker = &Unlocker{Encrypts: true}

// choices says by a test's name whether its stores are encrypted, and those of its subtests.
var choices sync.Map

// chooseEncryption overrides the flag and the test's name.
func chooseEncryption(t testing.TB, encrypts bool) { choices.Store(t.Name(), encrypts) }

// keepUnencrypted is for a test about a format that has no encryption.
func keepUnencrypted(t testing.TB) { chooseEncryption(t, false) }

func isEncrypted(t testing.TB) bool {
	for name := t.Name(); name != ""; name = name[:max(strings.LastIndex(name, "/"), 0)] {
		if encrypts, ok := choices.Load(name); ok {
			return encrypts == true
		}
	}
	return *allEncrypted || strings.HasPrefix(t.Name(), "TestEncrypted")
}

// unlockerFor returns nil unless a test's stores are to be encrypted.
func unlockerFor(t testing.TB) *Unlocker {
	if isEncrypted(t) {
		return testUnlocker
	}
	return nil
}

// ifEncrypted returns what encryption adds to a figure in a test's stores.
func ifEncrypted[N int | int64](t testing.TB, more N) N {
	if isEncrypted(t) {
		return more
	}
	return 0
}

// rawBytes returns what data takes that is stored as it is.
func rawBytes(t testing.TB, length int64) int64 {
	const unitBytes = 32 << 10
	return length + ifEncrypted(t, (length+unitBytes-1)/unitBytes*seal.TagBytes)
}

// TestEncrypted runs the tests again in which encryption has most to do. The flag -encrypted runs all.
func TestEncrypted(t *testing.T) {
	if *allEncrypted {
		t.Skip("they run encrypted anyway")
	}
	t.Parallel()
	for _, test := range []func(*testing.T){
		// Models
		TestBucketFollowsModel,
		TestStoreFollowsModel,
		TestSnapshotsFollowModel,
		TestStoreFollowsModelAsFormsChange,
		TestConcurrentWritersAndReaders,
		TestConcurrentSmallReadsOfPartlyDecodedExtents,
		// Power cuts and faults
		TestPowerCutAtEveryStep,
		TestPowerCutAtEveryStepOfUpkeep,
		TestPowerCutAtEveryStepOfARepair,
		TestPowerCutWhileCreatingAStore,
		TestPowerCutWhileMendingAndMakingParity,
		TestEachStepFailsInTurn,
		// Damage
		TestOneBadBlockAnywhereLosesNothing,
		TestStoreFollowsModelThroughDamage,
		TestDamagedCopyOrJournalIsRewritten,
		TestTreeDamagedWhileOpenHealsItself,
		TestDamageToEachFormIsMendedOrNamedAndHealed,
		TestALostBlockCostsOnlyItself,
		TestRepairMendsEveryKindOfRecordWithSnapshots,
		TestRepairOverAGapGivesTheStateBeforeIt,
		TestSoundPartsOfTheCopyHideNoLoss,
		TestSnapshotsHealAfterARepair,
		// Full disks
		TestThinlyScatteredOverwritesAreFreedBeforeDataIsLost,
		TestUnsavedDataIsStoredOnceAnotherProgramMakesRoom,
		TestDamageIsMendedBeforeHolesTakeItsParity,
		TestSyncedWritesIntoAReservationSurviveAPowerCut,
		TestDiskThatIsSmallerThanTheLocalSpace,
		// Buckets
		TestBucketFollowsModelThroughFaults,
		TestPowerCutAtEveryStepOfPublishing,
		TestWriterKilledAtEveryRequest,
		TestTwoMachinesTakeTurns,
		TestFailedAttachLeavesALocalStore,
		TestFollowerRefusesAnotherHistory,
		TestRestoredDataNeverOverwritesTheBucket,
		TestAllThatIsDownloadedOrCachedIsChecked,
		TestNoOneManifestOrPartCostsTheStore,
		TestAnyBlockOfAnObjectIsMended,
		TestNewDataMountsAndFreesABucketThatTakesNoUpload,
		TestDetachBringsEverythingHome,
	} {
		_, name, _ := strings.Cut(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name(), ".Test")
		t.Run(name, test)
	}
}
