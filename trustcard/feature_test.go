package trustcard_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

var allFeatures = []trustcard.Feature{trustcard.FeatureControl, trustcard.FeatureRenewal, trustcard.FeatureReplica}

func TestFeaturesSurviveARoundTrip(t *testing.T) {
	card := brokertest.Must(parse(cardText(goodJWK("k"))))
	if body := brokertest.Must(card.Message(trustcard.Seconds)).Body; strings.Contains(string(body), "features") {
		t.Errorf("a card without features is written as %s", body)
	}
	card.Features = allFeatures
	m := brokertest.Must(card.Message(trustcard.Seconds))
	if !strings.Contains(string(m.Body), `"features":["control","renewal","replica"]`) {
		t.Errorf("the card is written as %s", m.Body)
	}
	if got := brokertest.Must(trustcard.ParseCard(ns, m)).Features; !slices.Equal(got, allFeatures) {
		t.Errorf("read back %q", got)
	}
}

func TestACardKeepsOnlyKnownFeaturesAndIsNeverRefusedForThem(t *testing.T) {
	for member, want := range map[string][]trustcard.Feature{
		`["replica","teleport","control","replica"]`: {trustcard.FeatureControl, trustcard.FeatureReplica},
		`["renewal"]`:      {trustcard.FeatureRenewal},
		`["Control",""]`:   nil,
		`[]`:               nil,
		`null`:             nil,
		`"control"`:        nil,
		`{"control":true}`: nil,
		`["control",7]`:    nil,
	} {
		card, err := parse(edited(`"instance"`, `"features":`+member+`,"instance"`))
		if err != nil || !slices.Equal(card.Features, want) {
			t.Errorf("%s gave %q and %v, want %q", member, card.Features, err, want)
		}
		for _, feature := range allFeatures {
			if card.Has(feature) != slices.Contains(want, feature) {
				t.Errorf("%s: Has(%s) is %t", member, feature, card.Has(feature))
			}
		}
	}
}

func TestAPublisherAnnouncesItsFeatures(t *testing.T) {
	s := newStage(t, nil)
	s.cfg.Features = allFeatures
	s.start()
	if got := s.card(anyCard).Features; !slices.Equal(got, allFeatures) {
		t.Errorf("the card announces %q", got)
	}
}
