# Start this with `make nats`, which first compiles the configuration.
name: trustmesh-nats
services:
  nats:
    image: nats:2.15
    # The configuration names the host's loopback address, which is not the container's.
    command: [--config, /etc/trustmesh/nats.conf, --addr, 0.0.0.0]
    ports:
      - 127.0.0.1:4222:4222
    volumes:
      - ./.trustmesh/.nats:/etc/trustmesh:ro
