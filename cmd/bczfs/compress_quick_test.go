package main

import (
	"testing"

	"bczfs/bicrit"
)

func TestCompressAndBenchHonourTheEffort(t *testing.T) {
	data := codecDir(t)
	e := bicrit.NewEncoder(bicrit.Options{})
	quick, _, _ := e.Quick(t.Context(), nil, data, bicrit.Level(0.6))
	best, _, _ := e.Optimal(t.Context(), nil, data, bicrit.Level(0.6))
	if len(quick) == len(best) {
		t.Fatal("the data does not tell the encoders apart")
	}
	const frameBytes = 24 + 20
	for spec, want := range map[string]int{"balanced,effort=quick": len(quick), "balanced,effort=best": len(best), "balanced": len(best)} {
		if frame, _ := mustRunCodec(t, "compress", "-p", spec, "in", "-"); len(frame) != want+frameBytes {
			t.Errorf("compress under %s wrote %d bytes, want %d", spec, len(frame), want+frameBytes)
		}
		if got := benchJSON(t, "-p", spec, "--first", "1MiB", "in")[0]; got.StoredBytes != int64(want) {
			t.Errorf("bench under %s stored %d bytes, want %d", spec, got.StoredBytes, want)
		}
	}
}
