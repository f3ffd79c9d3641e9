package filter

import (
	"encoding/binary"
	"errors"

	"bczfs/bicrit/internal/arm64"
	"bczfs/bicrit/internal/columns"
	"bczfs/bicrit/internal/match"
	"bczfs/bicrit/internal/x86"
)

var errPlan = errors.New("invalid list of filters")

// Undoer keeps its buffers from one block to the next. It reads a plan twice
// instead of keeping it, so that a block cannot make it allocate much.
type Undoer struct {
	fields  [columns.MaxStride]columns.Field
	scratch []byte
}

// Prefix is a start of a block that can be undone without the rest.
type Prefix struct {
	Size   int
	Final  int  // how much of it the rest has no bearing on
	Code   Code // applying this to the undone bytes gives the filtered ones again,
	Tables bool // unless there are tables among them
}

// Check reads the plan that starts a block of the given decoded size. It returns
// a short prefix with at least want final bytes, and the plan's own length.
func (u *Undoer) Check(block []byte, size, want int) (p Prefix, length int, err error) {
	// No filter for code rewrites an instruction longer than this.
	const instruction = 8
	p.Size = min(want+instruction, size)
	p.Code, length, err = u.read(block, size, func(s Span) error {
		if s.Start < p.Size {
			p.Size, p.Tables = max(p.Size, s.End()), true
		}
		return nil
	})
	if p.Final = p.Size; p.Size < size && p.Code != NoCode {
		p.Final -= instruction
	}
	return p, length, err
}

// Undo restores the data, or a [Prefix] of it, that the chunks of a block of the
// given size have decoded to. With portable set it uses no assembly.
func (u *Undoer) Undo(data, block []byte, size int, portable bool) error {
	code, _, err := u.read(block, size, func(s Span) error {
		if s.Start >= len(data) {
			return nil
		}
		u.scratch = match.Sized(u.scratch, s.Size())
		return s.Undo(data[s.Start:], u.scratch, portable)
	})
	switch code {
	case X86:
		x86.Undo(data, portable)
	case Arm64:
		arm64.Undo(data, portable)
	}
	return err
}

// read visits the spans of a plan, each valid until the next.
func (u *Undoer) read(block []byte, size int, visit func(Span) error) (code Code, length int, err error) {
	switch {
	case len(block) == 0 || block[0] != x86Mark && block[0] != planMark:
		return NoCode, 0, nil
	case block[0] == x86Mark:
		return X86, 1, nil
	case len(block) < 2 || Code(block[1]) >= codes:
		return NoCode, 0, errPlan
	}
	count, rest, ok := number(block[2:], size)
	for end := 0; ok && count > 0; count-- {
		var s Span
		if s, rest, ok = u.span(rest, end, size); ok {
			if err := visit(s); err != nil {
				return NoCode, 0, err
			}
			end = s.End()
		}
	}
	if !ok {
		return NoCode, 0, errPlan
	}
	return Code(block[1]), len(block) - len(rest), nil
}

// span reads one that lies between two positions.
func (u *Undoer) span(src []byte, from, to int) (s Span, rest []byte, ok bool) {
	gap, rest, ok := number(src, to-from)
	if !ok {
		return s, nil, false
	}
	s.Start = from + gap
	if s.Rows, rest, ok = number(rest, columns.MaxSize); !ok || s.Rows == 0 {
		return s, nil, false
	}
	ranking, rest, ok := number(rest, columns.MaxSize)
	if !ok || len(rest) == 0 || len(rest) < 2+int(rest[0]) {
		return s, nil, false
	}
	s.Values, s.RankOrder = ranking/rankOrders, ranking%rankOrders
	s.Fields = u.fields[:1+int(rest[0])]
	for i := range s.Fields {
		s.Fields[i] = columns.Field(rest[1+i])
		ok = ok && s.Fields[i].Valid()
	}
	if ranking > 0 {
		ok = ok && columns.CanRank(s.Stride()) && s.Values > 0 && s.Values <= columns.MostValues(s.Rows, s.Stride())
	}
	return s, rest[1+len(s.Fields):], ok && s.Stride() <= columns.MaxStride && s.Size() <= min(columns.MaxSize, to-s.Start)
}

func number(src []byte, limit int) (value int, rest []byte, ok bool) {
	v, n := binary.Uvarint(src)
	if n <= 0 || v > uint64(limit) {
		return 0, nil, false
	}
	return int(v), src[n:], true
}
