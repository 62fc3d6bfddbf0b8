package history

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Summary gives a history's figures, one to a line.
func Summary(events []Event) string {
	if len(events) == 0 {
		return "no events\n"
	}
	x, counts := newIndex(events), map[string]int{}
	for _, task := range x.tasks {
		end, _ := x.end(task)
		counts["tasks acknowledged"]++
		counts[strings.TrimSpace("tasks that ended as "+end.State+" "+end.Reason)]++
	}
	for _, stream := range x.streams {
		if counts["streams"]++; stream.Error != "" {
			counts["streams that broke with an error"]++
		}
	}
	for _, j := range x.jobs {
		if j.sent == nil {
			continue
		}
		class := string(j.sent.Class) + " jobs"
		counts[class]++
		for what, happened := range map[string]bool{
			" that ran": len(j.runs) > 0, " that ran twice": len(j.runs) > 1,
			" that an agent refused": slices.ContainsFunc(j.answers, refused), " that met an error at a gateway": len(j.failures) > 0,
		} {
			if happened {
				counts[class+what]++
			}
		}
	}
	counts["users revoked"], counts["faults"] = len(x.revoked), len(x.faults)
	var out strings.Builder
	fmt.Fprintf(&out, "%d events in %s\n", len(events), events[len(events)-1].At.Sub(events[0].At).Round(time.Second))
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&out, "%7d %s\n", counts[name], name)
	}
	for _, f := range x.faults {
		if f.healed != nil && f.recovered != nil {
			fmt.Fprintf(&out, "%5.1f s to recover from %4.1f s of: %s\n", f.recovered.At.Sub(f.healed.At).Seconds(), f.healed.At.Sub(f.injected.At).Seconds(), f.name)
		}
	}
	return out.String()
}
