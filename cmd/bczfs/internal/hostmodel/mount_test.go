package hostmodel

import (
	"bytes"
	"math"
	"testing"

	"bczfs/bicrit"
)

func TestAMountIsPredictedToDecodeSlower(t *testing.T) {
	predicted := func(model bicrit.Model) float64 {
		_, report, err := bicrit.NewEncoder(bicrit.Options{Model: &model}).Greedy(nil, bytes.Repeat([]byte("one, two, three, "), 10000))
		if err != nil {
			t.Fatal(err)
		}
		return report.Predicted.Seconds()
	}
	alone := bicrit.DefaultModel()
	inMount := InMount(alone)
	if ratio := predicted(inMount) / predicted(alone); math.Abs(ratio-mountSlowdown) > 0.001 || inMount.Distance[7] <= alone.Distance[7] {
		t.Errorf("it takes %.3f times as long, and the model is %+v", ratio, inMount)
	}
}
