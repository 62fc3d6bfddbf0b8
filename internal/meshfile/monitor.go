package meshfile

import (
	"fmt"
	"net"
	"strconv"
)

// CheckMonitorAddress checks the value of the key, flag or variable with that name.
func CheckMonitorAddress(name, address string) error {
	_, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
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
