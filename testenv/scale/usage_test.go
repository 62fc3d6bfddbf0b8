package scale_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

// usage reads what Linux has counted for a process.
func usage(tb testing.TB, pid int) (processor time.Duration, residentBytes int64) {
	const userTicks, systemTicks, residentPages, tick = 11, 12, 21, 10 * time.Millisecond
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		tb.Fatalf("the benchmark needs Linux: %v", err)
	}
	_, rest, _ := strings.Cut(string(stat), ") ")
	field := func(n int) int64 {
		value, err := strconv.ParseInt(strings.Fields(rest)[n], 10, 64)
		if err != nil {
			tb.Fatal(err)
		}
		return value
	}
	return time.Duration(field(userTicks)+field(systemTicks)) * tick, field(residentPages) * int64(os.Getpagesize())
}

func loadAverage(tb testing.TB) string {
	text, err := os.ReadFile("/proc/loadavg")
	if err != nil {
		tb.Fatalf("the benchmark needs Linux: %v", err)
	}
	return strings.Fields(string(text))[0]
}
