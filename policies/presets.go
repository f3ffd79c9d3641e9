package policies

const defaultPreset = "balanced"

type preset struct {
	level      float64
	extentSize int
	raw        bool
}

var presets = map[string]preset{
	"hot":      {level: 0.2, extentSize: 64 << 10},
	"balanced": {level: 0.6, extentSize: 512 << 10},
	"archive":  {level: 1, extentSize: 4 << 20},
	"none":     {raw: true, extentSize: 128 << 10},
}
