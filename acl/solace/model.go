// Package solace turns a mesh's grants into the objects of a Solace message VPN.
//
// Start with [Compile]. A [VPN] prints itself for SEMP, the CLI or Terraform,
// and [Client.Plan] compares it with a broker. All of it follows Solace's
// documentation and its SEMP v2 specification; none of it has been run against
// a Solace broker.
package solace

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/mqttfilter"
)

const (
	allow    = "allow"
	disallow = "disallow"
	// Exceptions are the very filters that components send over MQTT, so nothing
	// rests on how the broker translates "#".
	syntax = "mqtt"
)

var (
	// Solace takes more, but these need no quoting in any of the formats.
	vpnName    = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,31}$`)
	underscore = strings.NewReplacer(".", "_", "-", "_")
)

// VPN is what one mesh needs in a message VPN: a client profile, and for each
// component a client username with an ACL profile of its own.
type VPN struct {
	name string
	// prefix names the client profile, and starts the name of each ACL profile.
	// It is how a mesh tells its objects from those of others.
	prefix     string
	components []component
}

type component struct {
	id, profile string
	exceptions  [len(exceptionKinds)][]string
}

// exceptionKind is one of an ACL profile's lists, under its name in each format.
type exceptionKind struct{ semp, cli, terraform string }

var exceptionKinds = [...]exceptionKind{
	{"publishTopic", "publish-topic", "publish_topic"},
	{"subscribeTopic", "subscribe-topic", "subscribe_topic"},
	{"subscribeShareName", "subscribe-share-name", "subscribe_share_name"},
}

// Compile works out the objects for a mesh in the message VPN of that name.
func Compile(mesh acl.Mesh, vpn string) (*VPN, error) {
	if !vpnName.MatchString(vpn) {
		return nil, fmt.Errorf("the message VPN %.40q needs a name of at most 32 letters, digits, '.', '_' and '-'", vpn)
	}
	grants, err := mesh.Grants()
	if err != nil {
		return nil, err
	}
	v := &VPN{name: vpn, prefix: "tm_" + digest(mesh.Namespace.String(), 8)}
	owners := map[string]string{}
	for _, g := range grants {
		id := g.Component.ID()
		c := component{id, v.profileOf(id), [...][]string{filters(g.Publish), filters(g.Subscribe), {id}}}
		if id == "default" {
			return nil, errors.New(`the client username "default" is what Solace gives to clients that it does not know: choose another id`)
		}
		if other, taken := owners[c.profile]; taken {
			return nil, fmt.Errorf("%s and %s would share the ACL profile %s: rename one", other, id, c.profile)
		}
		owners[c.profile] = id
		v.components = append(v.components, c)
	}
	return v, nil
}

// profileOf fits Solace's 32 characters, and depends on no other component.
func (v *VPN) profileOf(id string) string {
	return fmt.Sprintf("%s_%.9s_%s", v.prefix, underscore.Replace(id), digest(id, 10))
}

func digest(text string, digits int) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])[:digits]
}

func filters(list []broker.Filter) []string {
	texts := make([]string, len(list))
	for i, f := range list {
		texts[i] = mqttfilter.Format(f)
	}
	return texts
}

// The objects of SEMP v2, with the attributes that a mesh sets.

type clientProfile struct {
	Name string `json:"clientProfileName"`
	// QoS 1 is guaranteed messaging, and a QoS 1 subscription makes a queue.
	Send    bool `json:"allowGuaranteedMsgSendEnabled"`
	Receive bool `json:"allowGuaranteedMsgReceiveEnabled"`
	Queues  bool `json:"allowGuaranteedEndpointCreateEnabled"`
	Shares  bool `json:"allowSharedSubscriptionsEnabled"`
	Bridges bool `json:"allowBridgeConnectionsEnabled"`
}

type aclProfile struct {
	Name      string `json:"aclProfileName"`
	Connect   string `json:"clientConnectDefaultAction"`
	Publish   string `json:"publishTopicDefaultAction"`
	Subscribe string `json:"subscribeTopicDefaultAction"`
	ShareName string `json:"subscribeShareNameDefaultAction"`
}

type clientUsername struct {
	Name                string `json:"clientUsername"`
	ACLProfile          string `json:"aclProfileName"`
	ClientProfile       string `json:"clientProfileName"`
	Enabled             bool   `json:"enabled"`
	SubscriptionManager bool   `json:"subscriptionManagerEnabled"`
	EndpointOverride    bool   `json:"guaranteedEndpointPermissionOverrideEnabled"`
	Password            string `json:"password,omitempty"`
}

// exception is an object whose attributes are named for its kind.
type exception map[string]string

func (k exceptionKind) object(topic string) exception {
	return exception{k.semp + "Exception": topic, k.semp + "ExceptionSyntax": syntax}
}

func (v *VPN) clientProfile() clientProfile {
	return clientProfile{Name: v.prefix, Send: true, Receive: true, Queues: true, Shares: true}
}

func (c component) aclProfile() aclProfile {
	return aclProfile{Name: c.profile, Connect: allow, Publish: disallow, Subscribe: disallow, ShareName: disallow}
}

func (v *VPN) username(c component) clientUsername {
	return clientUsername{Name: c.id, ACLProfile: c.profile, ClientProfile: v.prefix, Enabled: true}
}
