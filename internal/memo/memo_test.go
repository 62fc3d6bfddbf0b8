package memo

import "testing"

func TestAMapStaysWithinItsBudgetAndKeepsTheNewest(t *testing.T) {
	const budget, size = 1 << 20, 10 << 10
	m := New[int, bool](budget)
	for i := range 1000 {
		m.Put(i/2, true, size)
	}
	if want := budget / (size + entryBytes); len(m.entries) != want || !m.Get(499) || m.Get(500) {
		t.Errorf("the map holds %d entries, want %d with the newest", len(m.entries), want)
	}
}
