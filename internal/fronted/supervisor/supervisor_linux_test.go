package supervisor

import (
	"os"
	"slices"
	"strconv"
	"testing"
)

// Most kernels list a process's children, so no other test is sure to reach this.
func TestProcListsEveryProcess(t *testing.T) {
	if names := namesInProc(); !slices.Contains(names, strconv.Itoa(os.Getpid())) {
		t.Errorf("this process is not among %v", names)
	}
}
