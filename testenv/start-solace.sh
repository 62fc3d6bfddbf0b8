#!/bin/sh
# Starts a local Solace broker, and loads the ACLs of testenv/trustmesh.yaml.
set -eu
cd "$(dirname "$0")"

secret=.trustmesh/.semp-password
if [ ! -s $secret ]; then
	(umask 077 && mkdir -p .trustmesh && od -An -N16 -tx1 /dev/urandom | tr -d ' \n' >$secret)
fi
TRUSTMESH_SEMP_PASSWORD=$(cat $secret)
export TRUSTMESH_SEMP_PASSWORD TRUSTMESH_SEMP_USERNAME=admin TRUSTMESH_SEMP_URL=http://127.0.0.1:8080
export TRUSTMESH_SOLACE_VPN=default BROKER_URL=solace://127.0.0.1:1883

# The login goes in on standard input, so that no process list shows it.
patch() {
	echo "user = admin:$TRUSTMESH_SEMP_PASSWORD" |
		curl --config - --fail --silent --show-error --output /dev/null --retry 30 --retry-delay 2 --retry-all-errors \
			--request PATCH --header 'Content-Type: application/json' --data "$2" "$TRUSTMESH_SEMP_URL/SEMP/v2/config/msgVpns/$1"
}

${COMPOSE:-docker compose} --file compose.solace.yaml up --detach
echo "Waiting up to five minutes for the broker" >&2
if ! curl --fail --silent --output /dev/null --retry 150 --retry-delay 2 --retry-all-errors http://127.0.0.1:5550/health-check/guaranteed-active; then
	echo "The broker did not start. Its container's log says why." >&2
	exit 1
fi

# Left as it comes, the VPN would let anyone in, with every right.
patch default '{"authenticationBasicEnabled":true,"authenticationBasicType":"internal"}'
patch default/clientUsernames/default '{"enabled":false}'
../bin/trustmesh acl apply --yes
