package calibrate

import (
	"slices"

	"bczfs/bicrit/internal/cost"
)

// observation is the measured time of some work.
type observation struct {
	Work  cost.Work
	Nanos float64
}

// priorWeight is how much a term's prior value counts, as a fraction of one
// observation. It steadies the terms that the observations hardly tell apart.
const priorWeight = 0.04

// leastShare of its prior value is the least that a term gets. Noise must not
// make any work look free, or the solver would use it without limit.
const leastShare = 0.2

// fit returns the model with the least squared relative error, by
// coordinate descent. prior gives proportions, and is scaled to the machine.
func fit(observations []observation, prior cost.Model) cost.Model {
	ratios := make([]float64, len(observations))
	for i := range observations {
		ratios[i] = observations[i].Nanos / prior.Time(&observations[i].Work)
	}
	slices.Sort(ratios)
	scale := ratios[len(ratios)/2]

	// The normal equations: products·model = sums.
	var products [cost.Terms][cost.Terms]float64
	var sums [cost.Terms]float64
	for _, o := range observations {
		for i, a := range o.Work {
			sums[i] += float64(a) / o.Nanos
			for j, b := range o.Work {
				products[i][j] += float64(a) / o.Nanos * float64(b) / o.Nanos
			}
		}
	}
	model := prior
	for term := range model {
		model[term] *= scale
		// A distance class that costs next to nothing there may not here.
		doubt := model[term]
		if term >= int(cost.Distance) {
			doubt = max(doubt, scale*prior[cost.Token])
		}
		if doubt > 0 {
			products[term][term] += priorWeight / (doubt * doubt)
			sums[term] += priorWeight * model[term] / (doubt * doubt)
		}
	}

	const sweeps = 20000
	for range sweeps {
		for term, row := range &products {
			residual := sums[term]
			for other, product := range &row {
				residual -= product * model[other]
			}
			if row[term] > 0 {
				model[term] = max(model[term]+residual/row[term], leastShare*scale*prior[term])
			}
		}
	}
	return model
}
