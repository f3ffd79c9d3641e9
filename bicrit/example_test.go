package bicrit_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"bczfs/bicrit"
)

func requestLog() []byte {
	var lines []byte
	for i := range 5000 {
		lines = fmt.Appendf(lines, "GET /item/%d HTTP/1.1 200 %d\n", i*i%997, i*7%1500)
	}
	return lines
}

// The smallest block that decodes at 3 GB/s or more.
func ExampleEncoder_Optimal() {
	data := requestLog()
	encoder := bicrit.NewEncoder(bicrit.Options{})
	block, report, err := encoder.Optimal(context.Background(), nil, data, bicrit.Speed(3e9))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("within the bound:", report.Predicted <= report.Bound)

	// The caller keeps the decoded size.
	decoded := make([]byte, len(data))
	if err := bicrit.Decode(decoded, block); err != nil {
		log.Fatal(err)
	}
	fmt.Println("the same bytes:", bytes.Equal(decoded, data))
	// Output:
	// within the bound: true
	// the same bytes: true
}

// A bound that no parse meets is not an error.
func ExampleSize() {
	encoder := bicrit.NewEncoder(bicrit.Options{})
	for _, fraction := range []float64{0.4, 0.001} {
		_, report, err := encoder.Optimal(context.Background(), nil, requestLog(), bicrit.Size(fraction))
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(fraction, "missed:", report.Missed)
	}
	// Output:
	// 0.4 missed: false
	// 0.001 missed: true
}

func ExampleWriter() {
	var frame bytes.Buffer
	w := bicrit.NewWriter(context.Background(), &frame, bicrit.Level(0.5), bicrit.WriterOptions{})
	if _, err := io.Copy(w, strings.NewReader("name a time, get a size\n")); err != nil {
		log.Fatal(err)
	}
	if err := w.Close(); err != nil {
		log.Fatal(err)
	}

	if _, err := io.Copy(os.Stdout, bicrit.NewReader(&frame)); err != nil {
		log.Fatal(err)
	}
	// Output: name a time, get a size
}

func ExampleReader() {
	_, err := io.ReadAll(bicrit.NewReader(strings.NewReader("not compressed")))
	fmt.Println(err)
	// Output: bicrit: corrupt data: at byte 0: the input is not in this format
}

// Speed and Time mean real time only with a model of the machine that decodes.
func ExampleCalibrate() {
	model, err := bicrit.Calibrate(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	encoder := bicrit.NewEncoder(bicrit.Options{Model: &model})
	_, report, err := encoder.Optimal(context.Background(), nil, requestLog(), bicrit.Speed(3e9))
	fmt.Println(report.Predicted, err)
}
