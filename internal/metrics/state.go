package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/trustcard"
)

var (
	readyDesc     = prometheus.NewDesc("trustmesh_ready", "1 while /readyz answers 200.", nil, nil)
	connectedDesc = prometheus.NewDesc("trustmesh_broker_connected", "1 while the broker is reachable.", nil, nil)
	cardAgeDesc   = prometheus.NewDesc("trustmesh_card_age_seconds", "Age of this replica's newest Trust Card that came back from the broker.", nil, nil)
	cardLeftDesc  = prometheus.NewDesc("trustmesh_card_remaining_seconds", "Time until that card lapses; 0 once it has.", nil, nil)
	cardsDesc     = prometheus.NewDesc("trustmesh_registry_cards", "Trust Cards held now, one for each replica, by their owner's type.", []string{"owner"}, nil)
	listAgeDesc   = prometheus.NewDesc("trustmesh_revocation_list_age_seconds", "Time since the revocation list was last heard.", nil, nil)
	listLimitDesc = prometheus.NewDesc("trustmesh_revocation_list_max_age_seconds", "The age past which requests are refused.", nil, nil)
)

// stateCollector reads at each scrape what costs nothing in between.
type stateCollector struct{ set *Set }

func (stateCollector) Describe(to chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{readyDesc, connectedDesc, cardAgeDesc, cardLeftDesc, cardsDesc, listAgeDesc, listLimitDesc} {
		to <- desc
	}
}

func (c stateCollector) Collect(to chan<- prometheus.Metric) {
	to <- flag(readyDesc, c.set.NotReady() == "")
	if !c.set.alone {
		to <- flag(connectedDesc, c.set.connected())
	}
	m := c.set.membership.Load()
	if m == nil {
		return
	}
	counts := map[trustcard.Type]float64{trustcard.Gateway: 0, trustcard.Agent: 0, trustcard.IAM: 0, trustcard.Hub: 0, trustcard.Node: 0, advice.Other: 0}
	cards := m.Registry.Cards()
	for _, card := range cards {
		if _, known := counts[card.Component.Type()]; known {
			counts[card.Component.Type()]++
		} else {
			counts[advice.Other]++
		}
	}
	for typ, count := range counts {
		to <- gauge(cardsDesc, count, string(typ))
	}
	own, now := c.set.ownCard(m, cards), m.Now()
	if issued := c.set.cardIssued.Load(); issued != nil {
		to <- gauge(cardAgeDesc, max(now.Sub(*issued).Seconds(), 0))
		to <- gauge(cardLeftDesc, max(own.ExpiresAt.Sub(now).Seconds(), 0))
	}
	if heard := m.Registry.RevocationsHeard(); !heard.IsZero() {
		to <- gauge(listAgeDesc, max(now.Sub(heard).Seconds(), 0))
		to <- gauge(listLimitDesc, m.RevocationsMaxAge.Seconds())
	}
}

// ownCard also notes the card's date, since the registry forgets one that has lapsed.
func (s *Set) ownCard(m *observe.Membership, cards []trustcard.Card) trustcard.Card {
	for _, card := range cards {
		if card.Component == s.self && card.Instance == m.Instance {
			s.cardIssued.Store(&card.IssuedAt)
			return card
		}
	}
	return trustcard.Card{}
}

func gauge(desc *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func flag(desc *prometheus.Desc, on bool) prometheus.Metric {
	if on {
		return gauge(desc, 1)
	}
	return gauge(desc, 0)
}
