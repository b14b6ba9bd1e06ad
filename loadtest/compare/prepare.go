package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/rig"
)

// A preparer installs or finds a peer, and returns the command that starts it.
type preparer func(context.Context, *options) (command []string, version string, err error)

// output returns what a command prints, or "" if it fails.
func output(ctx context.Context, command ...string) string {
	out, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput()
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(out))
}

func runIn(ctx context.Context, dir string, command ...string) error {
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, os.Stderr, os.Stderr
	return cmd.Run()
}

// script prepares a JavaScript peer, whose version is that of an npm package.
func script(file, npmPackage string) preparer {
	return func(ctx context.Context, o *options) ([]string, string, error) {
		if err := npmInstall(ctx, o.Dir); err != nil {
			return nil, "", err
		}
		data, err := os.ReadFile(filepath.Join(o.Dir, "node_modules", npmPackage, "package.json"))
		if err != nil {
			return nil, "", err
		}
		var manifest struct{ Version string }
		err = json.Unmarshal(data, &manifest)
		version, _, _ := strings.Cut(manifest.Version, "-")
		host := filepath.Join(o.Dir, "node_modules", ".bin", "bun")
		if npmPackage != "bun" {
			host = "node"
			version += " on Node.js " + strings.TrimPrefix(output(ctx, host, "--version"), "v")
		}
		return []string{host, filepath.Join(o.Dir, "peers", file)}, version, err
	}
}

// npmInstall fetches the JavaScript peers, unless what is installed is newer than the lock file.
func npmInstall(ctx context.Context, dir string) error {
	lock, err := os.Stat(filepath.Join(dir, "package-lock.json"))
	if err != nil {
		return err
	}
	if done, err := os.Stat(filepath.Join(dir, "node_modules", ".package-lock.json")); err == nil && !done.ModTime().Before(lock.ModTime()) {
		return nil
	}
	if err := runIn(ctx, dir, "npm", "ci", "--no-audit", "--no-fund"); err != nil {
		return fmt.Errorf("npm ci, which needs Node.js 20: %w", err)
	}
	return nil
}

func buildCentrifuge(ctx context.Context, o *options) ([]string, string, error) {
	dir, binary := filepath.Join(o.Dir, "peers", "centrifuge"), filepath.Join(o.scratch, "centrifuge")
	if err := runIn(ctx, dir, "go", "build", "-buildvcs=false", "-o", binary, "."); err != nil {
		return nil, "", fmt.Errorf("go build in %s: %w", dir, err)
	}
	version := output(ctx, "go", "-C", dir, "list", "-m", "-f", "{{.Version}}", "github.com/centrifugal/centrifuge")
	return []string{binary}, strings.TrimPrefix(version, "v"), nil
}

func findNchan(ctx context.Context, o *options) ([]string, string, error) {
	nginx, err := exec.LookPath("nginx")
	if err != nil { // Debian installs it in a directory that only root has in PATH
		nginx = "/usr/sbin/nginx"
	}
	_, nginxVersion, found := strings.Cut(output(ctx, nginx, "-v"), "nginx/")
	if _, err := os.Stat(o.NchanModule); err != nil || !found {
		return nil, "", fmt.Errorf("it needs nginx and %s: sudo apt-get install nginx libnginx-mod-nchan", o.NchanModule)
	}
	// The module does not tell its version, so only a Debian package has one here.
	version, _, _ := strings.Cut(output(ctx, "dpkg-query", "-Wf", "${source:Upstream-Version}", "libnginx-mod-nchan"), "+")
	command := []string{nginx, "-p", rig.TempDir, "-c", o.nchanConfig(), "-e", "stderr"}
	return command, strings.TrimSpace(version + " on nginx " + nginxVersion), nil
}
