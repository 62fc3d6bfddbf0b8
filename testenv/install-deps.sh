#!/bin/sh
# Installs what the tests need beyond Go, and does nothing if it is all there.
set -eu
cd "$(dirname "$0")/.."

has() { command -v "$1" >/dev/null 2>&1; }
has_pyjwt() { "$1" -c 'import jwt, cryptography' 2>/dev/null; }

missing=
has cc || missing="$missing gcc libc6-dev" # for the race detector
has_pyjwt /usr/bin/python3 || has_pyjwt python3 || missing="$missing python3-jwt python3-cryptography"
has python3 || missing="$missing python3"
has curl || missing="$missing curl"
has node && has npm || missing="$missing nodejs npm"
has chromium || has chromium-browser || has google-chrome || [ -n "${CHROMIUM:-}" ] || missing="$missing chromium"
has mosquitto || [ -x /usr/sbin/mosquitto ] || missing="$missing mosquitto"
has initdb || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || missing="$missing postgresql"

if [ -n "$missing" ]; then
	if ! has apt-get; then
		echo "The tests need what Debian calls:$missing. Install that, then run this again." >&2
		exit 1
	fi
	sudo=
	[ "$(id -u)" -eq 0 ] || sudo=sudo
	echo "Installing:$missing" >&2
	$sudo apt-get update -qq
	# shellcheck disable=SC2086 # One word for each package.
	$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing
fi

if [ "$(node -p 'parseInt(process.versions.node)')" -lt 20 ]; then
	echo "The A2A SDK for JavaScript needs Node 20 or later, and this is $(node -v). Put a newer one on the PATH." >&2
	exit 1
fi
# npm writes the first file last, so it is newer only after a whole install.
for folder in examples/node-agent testenv/signin/provider bridge/policy/testdata/wasm; do
	if [ -z "$(find $folder/node_modules/.package-lock.json -newer $folder/package-lock.json 2>/dev/null)" ]; then
		echo "Installing the packages of $folder" >&2
		(cd $folder && npm ci --ignore-scripts --no-audit --no-fund)
	fi
done
