// Package weburl checks the HTTP addresses that an operator configures. Its
// errors never quote an address, which may hold a secret.
package weburl

import (
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Parse reads an http or https URL that paths can be added to.
func Parse(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("it must look like https://host or http://host:8080")
	case u.User != nil || strings.ContainsAny(text, "?#"):
		return nil, errors.New("it may hold no login, query or fragment")
	}
	return u, nil
}

// Origin is a URL's origin, as a browser writes it.
func Origin(u *url.URL) string {
	usualPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), usualPort)
}

// ParseOrigin reads one origin, and returns it as a browser writes it.
func ParseOrigin(text string) (string, error) {
	if strings.Contains(text, "*") {
		return "", errors.New("patterns are not supported: list each origin, as in https://app.example.org")
	}
	u, err := Parse(text)
	if err != nil {
		return "", err
	}
	if strings.Trim(u.Path, "/") != "" {
		return "", errors.New("an origin has no path")
	}
	return Origin(u), nil
}

// IsProtected reports whether what is sent to an address is safe from the network.
func IsProtected(address string) bool {
	u, err := url.Parse(address)
	return err == nil && (u.Scheme == "https" || u.Scheme == "http" && IsLoopback(u.Hostname()))
}

// SplitAddress reads host:port, where the port is a number and the host may be empty.
func SplitAddress(address string) (host string, port uint16, ok bool) {
	host, digits, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(digits, 10, 16)
	return host, uint16(number), err == nil && portErr == nil
}

// IsLoopbackAddress is [IsLoopback] for a host that may have a port.
func IsLoopbackAddress(address string) bool { return IsLoopback((&url.URL{Host: address}).Hostname()) }

// IsLoopback reports whether a host, without a port, is this machine.
func IsLoopback(host string) bool { return host == "localhost" || net.ParseIP(host).IsLoopback() }
