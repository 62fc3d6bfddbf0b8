package meshfile

import (
	"net"
	"strconv"
)

// GatewayKeys are the keys that only a gateway has.
type GatewayKeys struct {
	Listen  string `yaml:"listen"`
	Binding bool   `yaml:"binding"`
}

func (f *File) checkGateway(c *Component) error {
	_, port, err := net.SplitHostPort(c.Listen)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return c.node.At("listen").Errorf(`listen must be host:port, as in "127.0.0.1:8080"`)
	}
	return nil
}
