package solace

import (
	"encoding/json"
	"fmt"
	"strings"
)

const origin = "Written by `trustmesh acl compile`. To change it, edit the mesh file and compile again."

// SEMP writes the objects as JSON, each list under the name of its SEMP v2
// collection. Whoever loads it must add each client username's password.
func (v *VPN) SEMP() (string, error) {
	type profile struct {
		aclProfile
		Publishes  []exception `json:"publishTopicExceptions"`
		Subscribes []exception `json:"subscribeTopicExceptions"`
		Shares     []exception `json:"subscribeShareNameExceptions"`
	}
	all := struct {
		VPN            string           `json:"msgVpnName"`
		ClientProfiles []clientProfile  `json:"clientProfiles"`
		ACLProfiles    []profile        `json:"aclProfiles"`
		Usernames      []clientUsername `json:"clientUsernames"`
	}{VPN: v.name, ClientProfiles: []clientProfile{v.clientProfile()}}
	for _, c := range v.components {
		var lists [len(exceptionKinds)][]exception
		for i, kind := range exceptionKinds {
			for _, topic := range c.exceptions[i] {
				lists[i] = append(lists[i], kind.object(topic))
			}
		}
		all.ACLProfiles = append(all.ACLProfiles, profile{c.aclProfile(), lists[0], lists[1], lists[2]})
		all.Usernames = append(all.Usernames, v.username(c))
	}
	text, err := json.MarshalIndent(all, "", "  ")
	return string(text) + "\n", err
}

// CLI writes a script for the Solace CLI that creates the objects. It leaves the
// client usernames shut down, as they have no password yet.
func (v *VPN) CLI() string {
	var out strings.Builder
	fmt.Fprintf(&out, `! %s
! Afterwards give each client username its password, then "no shutdown".
home
enable
configure

create client-profile %q message-vpn %q
  allow-shared-subscriptions
  message-spool allow-guaranteed-message-send
  message-spool allow-guaranteed-message-receive
  message-spool allow-guaranteed-endpoint-create
  exit
`, origin, v.prefix, v.name)
	for _, c := range v.components {
		fmt.Fprintf(&out, "\ncreate acl-profile %q message-vpn %q\n  client-connect default-action allow\n", c.profile, v.name)
		for i, kind := range exceptionKinds {
			fmt.Fprintf(&out, "  %s default-action disallow\n", kind.cli)
			for _, topic := range c.exceptions[i] {
				fmt.Fprintf(&out, "  %s exceptions %s list %q\n", kind.cli, syntax, topic)
			}
		}
		fmt.Fprintf(&out, "  exit\ncreate client-username %q message-vpn %q\n  acl-profile %q\n  client-profile %q\n  exit\n", c.id, v.name, c.profile, v.prefix)
	}
	return out.String()
}

// Terraform writes resources for the provider SolaceProducts/solacebroker.
// Passwords come from the variable trustmesh_passwords.
func (v *VPN) Terraform() string {
	var out strings.Builder
	fmt.Fprintf(&out, `# %s
terraform {
  required_providers {
    solacebroker = {
      source = "SolaceProducts/solacebroker"
    }
  }
}

variable "trustmesh_passwords" {
  description = "Each component's broker password, by id"
  type        = map(string)
  sensitive   = true
}

resource "solacebroker_msg_vpn_client_profile" %[2]q {
  msg_vpn_name                             = %[3]q
  client_profile_name                      = %[2]q
  allow_guaranteed_msg_send_enabled        = true
  allow_guaranteed_msg_receive_enabled     = true
  allow_guaranteed_endpoint_create_enabled = true
  allow_shared_subscriptions_enabled       = true
}
`, origin, v.prefix, v.name)
	for _, c := range v.components {
		v.terraformComponent(&out, c)
	}
	return out.String()
}

func (v *VPN) terraformComponent(out *strings.Builder, c component) {
	fmt.Fprintf(out, `
resource "solacebroker_msg_vpn_acl_profile" %[1]q {
  msg_vpn_name                        = %[2]q
  acl_profile_name                    = %[1]q
  client_connect_default_action       = "allow"
  publish_topic_default_action        = "disallow"
  subscribe_topic_default_action      = "disallow"
  subscribe_share_name_default_action = "disallow"
}
`, c.profile, v.name)
	profile := "solacebroker_msg_vpn_acl_profile." + c.profile + ".acl_profile_name"
	for i, kind := range exceptionKinds {
		fmt.Fprintf(out, "\nresource \"solacebroker_msg_vpn_acl_profile_%s_exception\" %q {\n  for_each = toset([\n", kind.terraform, c.profile)
		for _, topic := range c.exceptions[i] {
			fmt.Fprintf(out, "    %q,\n", topic)
		}
		longest := kind.terraform + "_exception_syntax"
		fmt.Fprintf(out, "  ])\n\n  %-[1]*[2]s = %[3]q\n  %-[1]*[4]s = %[5]s\n  %-[1]*[6]s = each.value\n  %[7]s = %[8]q\n}\n",
			len(longest), "msg_vpn_name", v.name, "acl_profile_name", profile, kind.terraform+"_exception", longest, syntax)
	}
	fmt.Fprintf(out, `
resource "solacebroker_msg_vpn_client_username" %[1]q {
  msg_vpn_name        = %[2]q
  client_username     = %[3]q
  password            = var.trustmesh_passwords[%[3]q]
  acl_profile_name    = %[4]s
  client_profile_name = solacebroker_msg_vpn_client_profile.%[5]s.client_profile_name
  enabled             = true
}
`, c.profile, v.name, c.id, profile, v.prefix)
}
