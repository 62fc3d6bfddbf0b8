package embedded

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nats-io/nats-server/v2/server"
)

// checkClosed refuses what NATS leaves open unless told otherwise. It is no
// audit: what an allow list names is not judged.
func checkClosed(o *server.Options) error {
	if len(o.Users)+len(o.Nkeys) == 0 || o.NoAuthUser+o.Websocket.NoAuthUser+o.MQTT.NoAuthUser != "" {
		return errors.New("every client must log in: list users, and remove no_auth_user")
	}
	if o.Cluster.Port != 0 || o.Gateway.Port != 0 || o.LeafNode.Port != 0 || len(o.LeafNode.Remotes) > 0 {
		return errors.New("links to other servers bypass the logins: remove cluster, gateway and leafnodes, or run a stand-alone server")
	}
	for _, u := range o.Users {
		if u.Password == "" && !o.TLSMap {
			return fmt.Errorf("the login %q needs a password or a client certificate", u.Username)
		}
		if err := checkPermissions(u.Username, u.Permissions); err != nil {
			return err
		}
	}
	for _, u := range o.Nkeys {
		if err := checkPermissions(u.Nkey, u.Permissions); err != nil {
			return err
		}
	}
	return nil
}

func checkPermissions(login string, p *server.Permissions) error {
	if p == nil || !deniesByDefault(p.Publish) || !deniesByDefault(p.Subscribe) {
		return fmt.Errorf(`the login %q needs permissions: give publish and subscribe each an allow list that is not empty, or deny ">"`, login)
	}
	if p.Response != nil {
		return fmt.Errorf("the login %q has allow_responses, which lets it publish anywhere: remove that", login)
	}
	return nil
}

func deniesByDefault(p *server.SubjectPermission) bool {
	return p != nil && (len(p.Allow) > 0 || slices.Contains(p.Deny, ">"))
}
