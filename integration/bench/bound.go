package main

import (
	"fmt"
	"time"
)

// bound compares real decodes through a mount with the calibrated model's predictions for them.
func (b *bench) bound() {
	sh(`bczfs calibrate`)
	var all []*system
	names := []string{"Measured over predicted"}
	for _, policy := range []string{"speed=3GB/s", "speed=5GB/s,extent=64KiB", "speed=2GB/s,extent=4MiB"} {
		s := b.bczfs(policy, append([]string{"-o", "paused"}, smallCache...)...)
		writeFile(s.path("large"), b.large[:len(b.large)/2], 1<<20)
		b.untar(s, "tree")
		s.optimize()
		all, names = append(all, s), append(names, "`"+policy+"`")
	}
	heading(names...)
	// compare takes medians of times, so a ratio of 1 is given as a second.
	measure := func(name string, read func(*system)) {
		b.compare(name, all, func(ratio time.Duration) string { return fmt.Sprintf("%.2f", ratio.Seconds()) }, func(s *system) time.Duration {
			s.chill()
			read(s)
			decodes := s.stats(".").Policies[0].Decodes
			return time.Second * time.Duration(decodes.MeasuredNs/1000) / time.Duration(decodes.PredictedNs/1000)
		})
	}
	measure("Sequential read", func(s *system) { readFile(s.path("large")) })
	measure("Random 4 KiB read", func(s *system) { readRandomly(s.path("large")) })
	measure("Read the tree", func(s *system) { readTree(s.path("tree")) })
	for _, s := range all {
		s.unmount()
	}
}
