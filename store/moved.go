package store

import (
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// Short names for what the package shares with copying.
const maxXattrBytes, maxXattrListBytes = record.MaxXattrBytes, record.MaxXattrListBytes

var (
	checkName, setACL   = catalog.CheckName, acl.Set
	addName, removeName = (*catalog.Tx).AddName, (*catalog.Tx).RemoveName
)
