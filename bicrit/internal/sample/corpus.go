package sample

import (
	"os"
	"path/filepath"
)

// Corpus returns, by name, the files in the directory that BICRIT_CORPUS names,
// or else generated ones.
func Corpus() (map[string][]byte, error) {
	dir := os.Getenv("BICRIT_CORPUS")
	if dir == "" {
		const size = 4 << 20
		return map[string][]byte{"text": Text(Source(1), size), "records": Records(Source(1), size), "code": Code(Source(1), size)}, nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	files := map[string][]byte{}
	for _, entry := range entries {
		if files[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name())); err != nil {
			return nil, err
		}
	}
	return files, nil
}
