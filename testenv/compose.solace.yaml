# Start this with `make solace`, which then loads the ACLs.
name: trustmesh-solace
services:
  solace:
    image: solace/solace-pubsub-standard
    shm_size: 1g
    ulimits:
      nofile: {soft: 2448, hard: 1048576}
    environment:
      username_admin_globalaccesslevel: admin
      username_admin_password: ${TRUSTMESH_SEMP_PASSWORD:-}
    ports:
      - 127.0.0.1:8080:8080 # SEMP
      - 127.0.0.1:1883:1883 # MQTT
      - 127.0.0.1:5550:5550 # health checks
