package report

import (
	"cmp"
	"fmt"
	"os/user"

	"github.com/dustin/go-humanize"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// Owner is one user's figures.
type Owner struct {
	store.OwnerStats
	// Name is empty for a user that this machine does not list.
	Name string `json:"name,omitempty"`
}

// NameOwners looks the users up.
func NameOwners(list []store.OwnerStats) (owners []Owner) {
	for _, stats := range list {
		owner := Owner{OwnerStats: stats}
		if found, err := user.LookupId(fmt.Sprint(stats.UID)); err == nil {
			owner.Name = found.Username
		}
		owners = append(owners, owner)
	}
	return owners
}

func ownerRows(owners []Owner) [][]string {
	rows := [][]string{{"OWNER", "FILES", "LOGICAL", "STORED", "RATIO"}}
	for _, o := range owners {
		name := text.Name(cmp.Or(o.Name, fmt.Sprint(o.UID)))
		rows = append(rows, []string{name, humanize.Comma(o.Files), text.Bytes(o.LogicalBytes), text.Bytes(o.StoredBytes), text.Ratio(o.LogicalBytes, o.StoredBytes)})
	}
	return rows
}

func (e *exposition) addOwners(place string, owners []Owner) {
	for _, o := range owners {
		labels := place + "," + label("uid", fmt.Sprint(o.UID))
		e.add("owner_files", "Regular files of a user.", labels, float64(o.Files))
		e.add("owner_logical_bytes", "Size of a user's files.", labels, float64(o.LogicalBytes))
		e.add("owner_stored_bytes", "Space that a user's files take.", labels, float64(o.StoredBytes))
	}
}
