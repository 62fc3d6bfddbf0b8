//go:build unix

package front

import (
	"cmp"
	"fmt"
	"os"
	"os/user"
	"strconv"

	"github.com/trustmesh/trustmesh/internal/fronted"
)

func findAccount(name string) (account, error) {
	u, err := user.Lookup(name)
	if _, notNumber := strconv.Atoi(name); err != nil && notNumber == nil {
		u, err = user.LookupId(name)
	}
	if err != nil {
		return account{}, fmt.Errorf("%w: create that user, or name another", err)
	}
	uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
	gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
	if err := cmp.Or(uidErr, gidErr); err != nil {
		return account{}, err
	}
	if u.Uid == strconv.Itoa(os.Geteuid()) {
		return account{}, fmt.Errorf("%s is the user that trustmesh runs as, so it would shield nothing: name another", name)
	}
	return account{
		user: &fronted.User{UID: uint32(uid), GID: uint32(gid)},
		env:  []string{"HOME=" + u.HomeDir, "USER=" + u.Username, "LOGNAME=" + u.Username},
	}, nil
}
