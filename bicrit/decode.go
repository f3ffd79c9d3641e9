package bicrit

import (
	"errors"
	"fmt"

	"bczfs/bicrit/internal/decode"
	"bczfs/bicrit/internal/format"
)

// MaxBlockSize is the most bytes that one block holds.
const MaxBlockSize = format.MaxBlock

// ErrCorrupt is wrapped by every error about damaged or truncated input.
var ErrCorrupt = errors.New("bicrit: corrupt data")

// Decode fills dst from the block src. A block does not record its decoded
// size: len(dst) must be exactly that. Nor has it a checksum, so damage that
// leaves it well formed goes unnoticed; a [Reader] checks both.
//
// Decode touches no memory outside dst and src, which must not overlap. After
// an error the contents of dst are undefined. It is safe for concurrent use.
func Decode(dst, src []byte) error {
	if err := decode.Block(dst, src); err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return nil
}
