package solace

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Plan is the changes that bring a message VPN in line.
//
// Steps that take rights away come first, and a client username is enabled only
// once its profile is complete. So wherever a run stops, no login has a right
// that it neither had nor is granted, and a new plan holds just what is left.
type Plan struct {
	Steps []Step
	// Warnings name what is wrong but is not the mesh's to change.
	Warnings []string

	client *Client
}

// Step is one request to the broker.
type Step struct {
	summary, method, path string
	body                  func(password string) ([]byte, error)
	// passwordOf, if set, is the component whose password the body takes.
	passwordOf string
}

// String says what the step does. It holds no password.
func (s Step) String() string { return s.summary }

func newStep[T any](method, path string, body T, format string, args ...any) Step {
	return Step{summary: fmt.Sprintf(format, args...), method: method, path: path, body: func(string) ([]byte, error) { return strictjson.Marshal(body) }}
}

func deletion(path, format string, args ...any) Step {
	return Step{summary: "delete " + fmt.Sprintf(format, args...), method: http.MethodDelete, path: path}
}

func withPassword(method, path string, u clientUsername, summary string) Step {
	return Step{summary: summary, method: method, path: path, passwordOf: u.Name, body: func(password string) ([]byte, error) {
		u.Password = password
		return strictjson.Marshal(u)
	}}
}

// PlanOptions are the choices in making a plan.
type PlanOptions struct {
	// ResetPasswords sets the passwords of client usernames that exist. SEMP
	// shows no password, so a plan cannot tell that one has changed.
	ResetPasswords bool
}

type planner struct {
	*Client
	PlanOptions
	vpn      *VPN
	root     string
	users    map[string]clientUsername
	profiles map[string]aclProfile
	// borrowed holds, by ACL profile, a client username on it that is not the mesh's.
	borrowed map[string]string

	narrow, widen []Step
	warnings      []string
}

// Plan reads the broker and changes nothing. The mesh's objects are the profiles
// named for its namespace, and each client username that is on the ACL profile
// named for it. A plan touches no other.
func (c *Client) Plan(ctx context.Context, v *VPN, options PlanOptions) (*Plan, error) {
	p := &planner{
		Client: c, PlanOptions: options, vpn: v, root: "/msgVpns/" + escape(v.name),
		users: map[string]clientUsername{}, profiles: map[string]aclProfile{}, borrowed: map[string]string{},
	}
	if err := p.removeLeftovers(ctx); err != nil {
		return nil, err
	}
	if err := p.planClientProfile(ctx); err != nil {
		return nil, err
	}
	for _, member := range v.components {
		if err := p.planComponent(ctx, member); err != nil {
			return nil, err
		}
	}
	return &Plan{Steps: append(p.narrow, p.widen...), Warnings: p.warnings, client: c}, nil
}

func (p *planner) userPath(name string) string { return p.root + "/clientUsernames/" + escape(name) }

func (p *planner) profilePath(name string) string { return p.root + "/aclProfiles/" + escape(name) }

// removeLeftovers reads the usernames and profiles, and deletes those of
// components that have left.
func (p *planner) removeLeftovers(ctx context.Context) error {
	users, err := list[clientUsername](ctx, p.Client, p.root+"/clientUsernames")
	if err != nil {
		return err
	}
	profiles, err := list[aclProfile](ctx, p.Client, p.root+"/aclProfiles")
	if err != nil {
		return err
	}
	ids, wanted := map[string]bool{}, map[string]bool{}
	for _, c := range p.vpn.components {
		ids[c.id], wanted[c.profile] = true, true
	}
	managed := func(profile string) bool { return strings.HasPrefix(profile, p.vpn.prefix+"_") }
	for _, u := range users {
		p.users[u.Name] = u
		switch ours := u.ACLProfile == p.vpn.profileOf(u.Name); {
		case ours && !ids[u.Name]:
			p.narrow = append(p.narrow, deletion(p.userPath(u.Name), "client username %q", u.Name))
		case ours:
		case ids[u.Name]:
			return fmt.Errorf("the client username %q exists and is not this mesh's: delete it, or hand it over by giving it an ACL profile named %s",
				u.Name, p.vpn.profileOf(u.Name))
		case managed(u.ACLProfile):
			p.borrowed[u.ACLProfile] = u.Name
			p.warnings = append(p.warnings, fmt.Sprintf("the client username %q is on a component's ACL profile, %s: give it another", u.Name, u.ACLProfile))
		case u.Enabled && u.ACLProfile == "default":
			p.warnings = append(p.warnings, fmt.Sprintf("the client username %q is enabled on the ACL profile \"default\", which starts out allowing "+
				"every topic, so it may be able to forge cards: disable it or restrict it", u.Name))
		}
	}
	for _, profile := range profiles {
		p.profiles[profile.Name] = profile
		if managed(profile.Name) && !wanted[profile.Name] && p.borrowed[profile.Name] == "" {
			p.narrow = append(p.narrow, deletion(p.profilePath(profile.Name), "ACL profile %q", profile.Name))
		}
	}
	return nil
}

func (p *planner) planClientProfile(ctx context.Context) error {
	want, path := p.vpn.clientProfile(), p.root+"/clientProfiles"
	have, err := list[clientProfile](ctx, p.Client, path)
	switch i := slices.IndexFunc(have, func(c clientProfile) bool { return c.Name == want.Name }); {
	case err != nil:
		return err
	case i < 0:
		p.widen = append(p.widen, newStep(http.MethodPost, path, want, "create client profile %s", want.Name))
	case have[i] != want:
		p.widen = append(p.widen, newStep(http.MethodPatch, path+"/"+want.Name, want, "reset the flags of client profile %s", want.Name))
	}
	return nil
}

func (p *planner) planComponent(ctx context.Context, c component) error {
	_, exists := p.profiles[c.profile]
	if !exists {
		p.widen = append(p.widen, newStep(http.MethodPost, p.root+"/aclProfiles", c.aclProfile(), "create ACL profile %s for %s", c.profile, c.id))
	} else if err := p.planDefaults(ctx, c); err != nil {
		return err
	}
	for i, kind := range exceptionKinds {
		if err := p.planExceptions(ctx, c, kind, c.exceptions[i], exists); err != nil {
			return err
		}
	}
	want := p.vpn.username(c)
	switch have, exists := p.users[c.id]; {
	case !exists:
		p.widen = append(p.widen, withPassword(http.MethodPost, p.root+"/clientUsernames", want, "create client username "+c.id))
	// One that is disabled may never have had a password.
	case p.ResetPasswords || !have.Enabled:
		p.widen = append(p.widen, withPassword(http.MethodPatch, p.userPath(c.id), want, "enable client username "+c.id+" and set its password"))
	case have != want:
		p.widen = append(p.widen, newStep(http.MethodPatch, p.userPath(c.id), want, "reset the settings of client username %s", c.id))
	}
	return nil
}

// planDefaults mends an ACL profile's default actions. Changing one turns its
// exceptions from denials into grants, so nobody may be logged in meanwhile.
func (p *planner) planDefaults(ctx context.Context, c component) error {
	have, want, path := p.profiles[c.profile], c.aclProfile(), p.profilePath(c.profile)
	if have == want {
		return nil
	}
	addresses, err := list[exception](ctx, p.Client, path+"/clientConnectExceptions")
	if err != nil {
		return err
	}
	if len(addresses) > 0 { // Someone limits where it connects from, which the mesh has no say in.
		if want.Connect = have.Connect; have == want {
			return nil
		}
	}
	if other := p.borrowed[c.profile]; other != "" {
		return fmt.Errorf("the ACL profile %s has wrong default actions, and cannot be mended safely while the client username %q is on it: give that another", c.profile, other)
	}
	if user := p.users[c.id]; user.Enabled {
		user.Enabled = false
		p.users[c.id] = user
		p.narrow = append(p.narrow, newStep(http.MethodPatch, p.userPath(c.id), user, "disable client username %s while its profile is mended", c.id))
	}
	p.narrow = append(p.narrow, newStep(http.MethodPatch, path, want, "reset the default actions of ACL profile %s", c.profile))
	return nil
}

func (p *planner) planExceptions(ctx context.Context, c component, kind exceptionKind, topics []string, exists bool) (err error) {
	path := p.profilePath(c.profile) + "/" + kind.semp + "Exceptions"
	var have []exception
	if exists {
		if have, err = list[exception](ctx, p.Client, path); err != nil {
			return err
		}
	}
	missing := map[string]bool{}
	for _, topic := range topics {
		missing[topic] = true
	}
	for _, e := range have {
		topic, written := e[kind.semp+"Exception"], e[kind.semp+"ExceptionSyntax"]
		if written == syntax && missing[topic] {
			delete(missing, topic)
			continue
		}
		p.narrow = append(p.narrow, deletion(path+"/"+escape(written)+","+escape(topic), "%s's %s exception %q", c.id, kind.cli, topic))
	}
	for _, topic := range topics {
		if missing[topic] {
			p.widen = append(p.widen, newStep(http.MethodPost, path, kind.object(topic), "create %s's %s exception %q", c.id, kind.cli, topic))
		}
	}
	return nil
}

// ApplyOptions are what carrying out a plan needs.
type ApplyOptions struct {
	// Password returns a component's broker password. It is required.
	Password func(id string) (string, error)
	// Done, if set, is called after each step.
	Done func(Step)
}

// Apply takes the steps in order, and stops at the first that fails. It asks for
// every password that it needs before the first.
func (p *Plan) Apply(ctx context.Context, options ApplyOptions) error {
	const maxPasswordBytes = 128
	if options.Password == nil {
		return errors.New("nothing was changed: the options need a way to get passwords")
	}
	secrets := map[string]string{}
	for _, step := range p.Steps {
		if id := step.passwordOf; id != "" {
			secret, err := options.Password(id)
			if err != nil {
				return fmt.Errorf("nothing was changed: the password of %s: %w", id, err)
			}
			if secret == "" || len(secret) > maxPasswordBytes {
				return fmt.Errorf("nothing was changed: the password of %s must have 1 to %d bytes", id, maxPasswordBytes)
			}
			secrets[id] = secret
		}
	}
	for i, step := range p.Steps {
		if err := p.take(ctx, step, secrets[step.passwordOf]); err != nil {
			return fmt.Errorf("%d of %d changes were made, then this one failed: %s: %w. Run it again to make the rest", i, len(p.Steps), step, err)
		}
		if options.Done != nil {
			options.Done(step)
		}
	}
	return nil
}

func (p *Plan) take(ctx context.Context, step Step, secret string) (err error) {
	var body []byte
	if step.body != nil {
		if body, err = step.body(secret); err != nil {
			return err
		}
	}
	_, err = p.client.call(ctx, step.method, step.path, body, secret)
	return err
}
