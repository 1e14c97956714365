package main

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
)

var benchmarkLine = regexp.MustCompile(`(?m)^BenchmarkJSON/(\w+/\w+)\S*\s+\d+\s+([\d.]+) ns/op.*\s(\d+) allocs/op$`)

// canonical reports package canonical's own benchmark, one process a round.
func (b *bench) canonical(ctx context.Context) error {
	fmt.Fprint(b.progress, "canonical.JSON ")
	nanoseconds, allocations := map[string][]float64{}, map[string]string{}
	for range b.rounds {
		out, err := exec.CommandContext(ctx, "go", "test", "-run=^$", "-bench=^BenchmarkJSON$",
			"-benchtime="+(b.length/2).String(), "github.com/chiidem/idempotency/canonical").CombinedOutput()
		lines := benchmarkLine.FindAllStringSubmatch(string(out), -1)
		if err != nil || len(lines) != 4 {
			return fmt.Errorf("go test -bench did not give four results:\n%s", out)
		}
		for _, line := range lines {
			ns, _ := strconv.ParseFloat(line[2], 64) // the pattern took only a number
			nanoseconds[line[1]], allocations[line[1]] = append(nanoseconds[line[1]], ns), line[3]
		}
		fmt.Fprint(b.progress, ".")
	}
	fmt.Fprintln(b.progress)
	fmt.Fprint(b.out, "\n| Body | canonical.JSON | Decode to any, encode | Ratio | Allocations |\n|---|--:|--:|--:|--:|\n")
	for _, size := range []string{"154B", "100KB"} {
		ours, theirs := median(nanoseconds[size+"/canonical"]), median(nanoseconds[size+"/decode_encode"])
		fmt.Fprintf(b.out, "| %s | %s ns | %s ns | %.1fx | %s |\n",
			size, thousands(ours), thousands(theirs), theirs/ours, allocations[size+"/canonical"])
	}
	return nil
}
