package hostmodel

import (
	"reflect"

	"bczfs/bicrit"
)

// mountSlowdown is the middle of what the benchmark "bound" measures without it. A daemon decodes
// between system calls that empty its caches, and beside a reader that is busy on the next core.
const mountSlowdown = 1.15

// InMount returns the times that the same work takes in a mount's daemon.
func InMount(model bicrit.Model) bicrit.Model {
	slow(reflect.ValueOf(&model).Elem())
	return model
}

func slow(times reflect.Value) {
	switch times.Kind() {
	case reflect.Struct:
		for i := range times.NumField() {
			slow(times.Field(i))
		}
	case reflect.Array:
		for i := range times.Len() {
			slow(times.Index(i))
		}
	default:
		times.SetFloat(times.Float() * mountSlowdown)
	}
}
