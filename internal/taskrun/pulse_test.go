package taskrun

import (
	"testing"
	"time"
)

func TestAfterAnOutageOtherReplicasGetAWholeLease(t *testing.T) {
	var p pulse
	now := time.Now()
	for i, step := range []struct{ renewed, steady bool }{
		{true, true}, {true, true}, {false, true}, {false, false}, {true, false}, {true, false}, {true, false}, {true, true},
	} {
		now = now.Add(beatInterval + time.Millisecond)
		if p.note(step.renewed, now); p.steady(now) != step.steady || p.beating() != step.renewed {
			t.Errorf("beat %d: steady is %t, and beating %t", i, p.steady(now), p.beating())
		}
	}
	if p.steady(now.Add(lease)) {
		t.Error("a renewal that hangs does not count as missed")
	}
}
