package meshfile

import (
	"fmt"

	"github.com/trustmesh/trustmesh/internal/weburl"
)

// CheckMonitorAddress checks the value of the key, flag or variable with that name.
func CheckMonitorAddress(name, address string) error {
	if _, _, ok := weburl.SplitAddress(address); !ok {
		return fmt.Errorf(`%s must be host:port, as in "127.0.0.1:9464"`, name)
	}
	return nil
}

func (c *Component) checkMonitor() error {
	const key = "monitor_listen"
	if c.MonitorListen == "" {
		return nil
	}
	if err := CheckMonitorAddress(key, c.MonitorListen); err != nil {
		return c.node.At(key).Errorf("%w", err)
	}
	return nil
}
