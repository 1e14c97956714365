// Command bench measures chiidem against a textbook baseline, over HTTP on
// loopback, on a private PostgreSQL with its durable defaults.
//
//	bench [flags] [compare | scale | sweep | follow | plans | upgrade]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime/pprof"
	"slices"
	"strings"
	"time"
)

// bench is one run's settings and its server.
type bench struct {
	out, progress io.Writer
	cluster       *cluster

	rounds  int
	length  time.Duration
	only    *regexp.Regexp
	drivers []string
	solo    bool
	chart   string
	records int
	steady  time.Duration
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out, progress io.Writer) (err error) {
	b := &bench{out: out, progress: progress, only: regexp.MustCompile("")}
	flags := flag.NewFlagSet("bench [flags] [compare | scale | sweep | follow | plans | upgrade]", flag.ContinueOnError)
	flags.SetOutput(progress)
	flags.IntVar(&b.rounds, "rounds", 7, "rounds to take the median of")
	flags.DurationVar(&b.length, "length", time.Second/2, "compare, follow: length of one measurement")
	flags.TextVar(b.only, "only", b.only, "compare: run the rows that match this `regexp`")
	drivers := flags.String("drivers", libpq+","+pgxStdlib, "the `list` of drivers to run on; all but compare take the first")
	coordinator := flags.String("citus", "", "compare: add the rows on Citus, whose coordinator has this key=value `DSN`")
	flags.BoolVar(&b.solo, "solo", false, "compare: run chiidem alone, as for a profile")
	flags.StringVar(&b.chart, "chart", "", "compare: draw the result into this SVG `file`")
	flags.IntVar(&b.records, "records", 1_000_000, "scale: size of the larger database; the smaller has a tenth. plans: size of the backlog. upgrade: rows in each table")
	flags.DurationVar(&b.steady, "steady", 4*time.Minute, "sweep: length of the steady load")
	profile := flags.String("cpuprofile", "", "write a CPU profile to this `file`")
	if err := flags.Parse(args); err != nil {
		return err
	}
	part, ok := map[string]func(context.Context) error{
		"": b.compare, "compare": b.compare, "scale": b.scale, "sweep": b.sweep, "follow": b.follow, "plans": b.plans, "upgrade": b.upgrade,
	}[flags.Arg(0)]
	b.drivers = strings.Split(*drivers, ",")
	switch {
	case slices.ContainsFunc(b.drivers, func(driver string) bool { return driverNames[driver] == "" }):
		return fmt.Errorf("-drivers takes %s, %s or both with a comma, not %q", libpq, pgxStdlib, *drivers)
	case strings.Contains(*coordinator, "://"):
		return errors.New("-citus takes a DSN in key=value form, not a URL")
	case b.solo && b.chart != "":
		return errors.New("-chart needs the baseline, which -solo leaves out")
	case !ok || flags.NArg() > 1:
		return fmt.Errorf("after the flags comes one of compare, scale, sweep, follow, plans and upgrade, not %q", flags.Args())
	case b.rounds < 1 || b.length <= 0 || b.steady <= 0 || b.records < minRecords:
		return fmt.Errorf("-rounds, -length and -steady must be positive, and -records at least %d", minRecords)
	}

	if b.cluster, err = startCluster(ctx, out, *coordinator); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.cluster.close()) }()
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	return part(ctx)
}
