//go:build !amd64 || purego

package format

func splitFast(s *splitter, parse []Token) { s.split(parse) }
