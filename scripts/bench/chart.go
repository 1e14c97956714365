package main

import (
	"fmt"
	"html"
)

// drawChart draws each row as two bars, in multiples of its baseline.
func drawChart(done []row) []byte {
	const width, left, span, top, step = 820, 290, 390, 44, 44
	const ours, theirs = "#0b6bcb", "#9aa5b1"
	most := 1.0
	for _, r := range done {
		most = max(most, r.baseline.lead)
	}
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13" fill="#1f2933">
<title>Throughput of chiidem in multiples of the baseline</title>
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%d" y="24" font-weight="bold">Requests a second: <tspan fill="%s">chiidem</tspan> and the <tspan fill="#616e7c">baseline</tspan></text>
`, width, top+step*len(done), left, ours)
	bar := func(y int, ratio float64, colour, label string) {
		length := span * ratio / most
		svg = fmt.Appendf(svg, `<rect x="%d" y="%d" width="%.1f" height="15" fill="%s"/><text x="%.1f" y="%d">%s</text>`+"\n",
			left, y, length, colour, left+length+6, y+12, label)
	}
	for i, r := range done {
		y := top + step*i
		svg = fmt.Appendf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", left-10, y+20, html.EscapeString(r.name+" ("+driverNames[r.driver]+")"))
		bar(y, r.baseline.lead, ours, fmt.Sprintf(`%s <tspan font-weight="bold">%.2fx</tspan>`, thousands(r.product.perSecond), r.baseline.lead))
		bar(y+17, 1, theirs, thousands(r.baseline.perSecond))
	}
	return append(svg, "</svg>\n"...)
}
