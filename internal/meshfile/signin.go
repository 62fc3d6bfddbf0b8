package meshfile

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

const callbackPath = "/api/v1/auth/callback"

// SignInSettings say how a gateway's users sign in. Start from [defaultSignIn].
type SignInSettings struct {
	// UseAuthorization is false in development mode.
	UseAuthorization bool `yaml:"frontend_use_authorization"`
	// LoginURL is where a front end sends a user who is not signed in.
	LoginURL            string   `yaml:"frontend_auth_login_url"`
	RedirectURL         string   `yaml:"frontend_redirect_url"`
	AllowedRedirectURLs []string `yaml:"allowed_redirect_urls"`
	CallbackURI         string   `yaml:"external_auth_callback_uri"`
	ServiceURL          string   `yaml:"external_auth_service_url"`
	ServiceProvider     string   `yaml:"external_auth_provider"`

	OIDC struct {
		Issuer       string   `yaml:"issuer"`
		ClientID     string   `yaml:"client_id"`
		ClientSecret string   `yaml:"client_secret"`
		Audiences    []string `yaml:"audiences"`
		Scopes       []string `yaml:"scopes"`
		CAFile       string   `yaml:"ca_file"`
		GroupsClaim  string   `yaml:"groups_claim"`
		RolesClaim   string   `yaml:"roles_claim"`
	} `yaml:"oidc"`

	AccessToken struct {
		Enabled bool    `yaml:"enabled"`
		TTL     Seconds `yaml:"ttl_seconds"`
	} `yaml:"sam_access_token"`
}

func defaultSignIn() SignInSettings {
	s := SignInSettings{UseAuthorization: true, ServiceProvider: "generic"}
	s.AccessToken.Enabled = true
	return s
}

// check takes the node in which the keys stand.
func (s SignInSettings) check(node yamlconf.Node) error {
	if err := checkPositive(node.At("sam_access_token"), "ttl_seconds", int(s.AccessToken.TTL)); err != nil {
		return err
	}
	if s.OIDC.Issuer == "" && s.OIDC.ClientID+s.OIDC.ClientSecret != "" {
		return node.At("oidc").Errorf("oidc needs an issuer, such as https://login.example.org")
	}
	// Each key joins those already found good, so a fault is placed at its own line.
	var part SignInSettings
	for _, step := range []struct {
		key string
		add func()
	}{
		{"oidc", func() { part.OIDC = s.OIDC }},
		{"external_auth_service_url", func() { part.ServiceURL = s.ServiceURL }},
		{"external_auth_callback_uri", func() { part.CallbackURI = s.CallbackURI }},
		{"frontend_redirect_url", func() { part.RedirectURL = s.RedirectURL }},
		{"allowed_redirect_urls", func() { part.AllowedRedirectURLs = s.AllowedRedirectURLs }},
		{"frontend_auth_login_url", func() { part.LoginURL = s.LoginURL }},
	} {
		step.add()
		if err := part.checkValues(); err != nil {
			return node.At(step.key).Errorf("%s: %w", step.key, err)
		}
	}
	return nil
}

func (s SignInSettings) checkValues() error {
	if s.LoginURL != "" && (sso.Config{RedirectTargets: []string{s.LoginURL}}).Check() != nil {
		return errors.New("the login URL must be an http or https URL, or a path")
	}
	return s.SSO("", "").Check()
}

// WithEnvironment returns the settings with the variables that are set put over
// them. getenv is [os.Getenv].
func (s SignInSettings) WithEnvironment(getenv func(string) string) (SignInSettings, error) {
	if value := strings.TrimSpace(getenv("FRONTEND_USE_AUTHORIZATION")); value != "" {
		on, err := strconv.ParseBool(value)
		if err != nil {
			return s, fmt.Errorf("FRONTEND_USE_AUTHORIZATION is %.20q: set it to true or false", value)
		}
		s.UseAuthorization = on
	}
	for _, variable := range []struct {
		name    string
		setting *string
	}{
		{"EXTERNAL_AUTH_SERVICE_URL", &s.ServiceURL}, {"EXTERNAL_AUTH_PROVIDER", &s.ServiceProvider}, {"EXTERNAL_AUTH_CALLBACK", &s.CallbackURI},
		{"FRONTEND_AUTH_LOGIN_URL", &s.LoginURL}, {"FRONTEND_REDIRECT_URL", &s.RedirectURL},
	} {
		if value := strings.TrimSpace(getenv(variable.name)); value != "" {
			*variable.setting = value
			if err := s.checkValues(); err != nil {
				return s, fmt.Errorf("%s: %w", variable.name, err)
			}
		}
	}
	return s, nil
}

// SSO converts the settings for package sso; the caller adds the authoriser and
// the audit. gatewayURL, as browsers reach it, gives the default callback, and dir
// is the mesh file's folder.
func (s SignInSettings) SSO(gatewayURL, dir string) sso.Config {
	cfg := sso.Config{
		CallbackURI: s.CallbackURI, RedirectTargets: append([]string{cmp.Or(s.RedirectURL, "/")}, s.AllowedRedirectURLs...),
		DisableAccessTokens: !s.AccessToken.Enabled, AccessTokenTTL: s.AccessToken.TTL.Duration(),
	}
	if cfg.CallbackURI == "" && gatewayURL != "" {
		cfg.CallbackURI = strings.TrimRight(gatewayURL, "/") + callbackPath
	}
	if s.ServiceURL != "" {
		cfg.OAuth2Service = &sso.OAuth2Service{URL: s.ServiceURL, Provider: s.ServiceProvider}
	}
	if o := s.OIDC; o.Issuer != "" {
		if o.CAFile != "" && !filepath.IsAbs(o.CAFile) {
			o.CAFile = filepath.Join(dir, o.CAFile)
		}
		cfg.OIDC = &sso.OIDC{
			Issuer: o.Issuer, ClientID: o.ClientID, ClientSecret: o.ClientSecret, Audiences: o.Audiences, Scopes: o.Scopes,
			CAFile: o.CAFile, Claims: sso.ClaimNames{Groups: o.GroupsClaim, Roles: o.RolesClaim},
		}
	}
	return cfg
}
