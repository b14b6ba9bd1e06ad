package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// A preparer makes a peer ready to start, and returns its version.
type preparer func(context.Context, *options) (version string, err error)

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

func npmPackage(name string) preparer {
	return func(ctx context.Context, o *options) (string, error) {
		if err := npmInstall(ctx, o.Dir); err != nil {
			return "", err
		}
		data, err := os.ReadFile(filepath.Join(o.Dir, "node_modules", name, "package.json"))
		if err != nil {
			return "", err
		}
		var manifest struct{ Version string }
		err = json.Unmarshal(data, &manifest)
		version, _, _ := strings.Cut(manifest.Version, "-")
		if name != "bun" {
			version += " on Node.js " + strings.TrimPrefix(output(ctx, "node", "--version"), "v")
		}
		return version, err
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

func (o *options) centrifugeBinary() string { return filepath.Join(o.scratch, "centrifuge") }

func buildCentrifuge(ctx context.Context, o *options) (string, error) {
	dir := filepath.Join(o.Dir, "peers", "centrifuge")
	if err := runIn(ctx, dir, "go", "build", "-buildvcs=false", "-o", o.centrifugeBinary(), "."); err != nil {
		return "", fmt.Errorf("go build in %s: %w", dir, err)
	}
	version := output(ctx, "go", "-C", dir, "list", "-m", "-f", "{{.Version}}", "github.com/centrifugal/centrifuge")
	return strings.TrimPrefix(version, "v"), nil
}

// nginx returns the program's path. Debian installs it in a directory that only root has in PATH.
func nginx() string {
	if path, err := exec.LookPath("nginx"); err == nil {
		return path
	}
	return "/usr/sbin/nginx"
}

func findNchan(ctx context.Context, o *options) (string, error) {
	_, nginxVersion, found := strings.Cut(output(ctx, nginx(), "-v"), "nginx/")
	if _, err := os.Stat(o.NchanModule); err != nil || !found {
		return "", fmt.Errorf("it needs nginx and %s: sudo apt-get install nginx libnginx-mod-nchan", o.NchanModule)
	}
	// The module does not tell its version, so only a Debian package has one here.
	version, _, _ := strings.Cut(output(ctx, "dpkg-query", "-Wf", "${source:Upstream-Version}", "libnginx-mod-nchan"), "+")
	return strings.TrimSpace(version + " on nginx " + nginxVersion), nil
}

func (o *options) certFile() string { return filepath.Join(o.scratch, "cert.pem") }

func (o *options) keyFile() string { return filepath.Join(o.scratch, "key.pem") }

// writeCertificate makes the self-signed P-256 certificate that all servers use.
func (o *options) writeCertificate() error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(24 * time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	template.NotBefore, template.Subject.CommonName = time.Now(), "localhost"
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	return errors.Join(certErr, keyErr,
		os.WriteFile(o.certFile(), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600),
		os.WriteFile(o.keyFile(), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
}
