// Command dist builds the release archives and their checksums, for `make dist`.
// The same source, Go version and flags give the same bytes on any machine.
package main

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

var (
	versionForm  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9.+-]*$`)
	platformForm = regexp.MustCompile(`^(linux|darwin|windows)/(amd64|arm64)$`)
)

// extras go beside the binary.
var extras = []string{"LICENSE", "README.md", "docs/openapi.yaml", "docs/trustmesh.schema.json", "examples/systemd/trustmesh.service"}

func main() {
	log.SetFlags(0)
	out := flag.String("out", "dist", "the folder to write to")
	version := flag.String("version", "", "the version to stamp")
	epoch := flag.Int64("time", 0, "the files' time, in seconds since 1970")
	flag.Parse()
	if err := run(*out, *version, time.Unix(*epoch, 0).UTC(), flag.Args()); err != nil {
		log.Fatal("dist: ", err)
	}
}

func run(out, version string, at time.Time, platforms []string) error {
	if err := check(version, platforms); err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o750); err != nil {
		return err
	}
	var sums strings.Builder
	for _, platform := range platforms {
		log.Println("building", platform)
		name, archive, err := release(version, platform, at)
		if err == nil {
			err = publish(filepath.Join(out, name), archive)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", platform, err)
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(archive), name)
	}
	fmt.Print(&sums)
	return publish(filepath.Join(out, "SHA256SUMS"), []byte(sums.String()))
}

func check(version string, platforms []string) error {
	if !versionForm.MatchString(version) {
		return fmt.Errorf("the version %q cannot be part of a file's name: give one such as VERSION=v1.2.3", version)
	}
	if len(platforms) == 0 {
		return errors.New("there is no platform: give one such as PLATFORMS=linux/amd64")
	}
	for _, platform := range platforms {
		if !platformForm.MatchString(platform) {
			return fmt.Errorf("the platform %q is not known: use linux, darwin or windows, a slash, and amd64 or arm64", platform)
		}
	}
	return nil
}

func publish(path string, content []byte) error {
	return os.WriteFile(path, content, 0o644) //nolint:gosec // It is for everyone.
}

func release(version, platform string, at time.Time) (name string, archive []byte, err error) {
	system, arch, _ := strings.Cut(platform, "/")
	folder, program, suffix, pack := fmt.Sprintf("trustmesh_%s_%s_%s", version, system, arch), "trustmesh", ".tar.gz", packTar
	if system == "windows" {
		program, suffix, pack = "trustmesh.exe", ".zip", packZip
	}
	binary, err := build(version, system, arch)
	if err != nil {
		return "", nil, err
	}
	entries := []entry{{folder + "/" + program, 0o755, binary}}
	for _, path := range extras {
		content, err := os.ReadFile(path)
		if err != nil {
			return "", nil, err
		}
		entries = append(entries, entry{folder + "/" + filepath.Base(path), 0o644, content})
	}
	archive, err = pack(entries, at)
	return folder + suffix, archive, err
}

func build(version, system, arch string) ([]byte, error) {
	scratch, err := os.MkdirTemp("", "trustmesh-dist-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	path := filepath.Join(scratch, "trustmesh")
	cmd := exec.Command("go", "build", "-ldflags=-s -w -X main.version="+version, "-o", path, "./cmd/trustmesh") //nolint:gosec // check has passed.
	// GOFLAGS and the processor levels are set so that the builder's own do not count.
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch, "GOAMD64=v1", "GOARM64=v8.0", "GOFLAGS=-trimpath -buildvcs=false")
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		return nil, fmt.Errorf("go build: %w", err)
	}
	return os.ReadFile(path)
}
