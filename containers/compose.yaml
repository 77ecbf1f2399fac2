# Four tsunami servers, for the job that lists their addresses. From the repository's root:
#   docker compose -f containers/compose.yaml up --build --detach     (or: podman-compose)
#   pfgp run containers/compose-job.toml --workers 4
#   docker compose -f containers/compose.yaml down
# A UM-Bridge server asks for no password, so the ports are open to this machine alone.
name: pfgp

x-server: &server
  build:
    context: ..
    dockerfile: containers/tsunami.Containerfile
    args:
      BASE: ${BASE:-python:3.11-slim}
  # The driver cannot restart a server that it knows only by its address.
  restart: on-failure

services:
  tsunami-1:
    <<: *server
    ports: ["127.0.0.1:4242:4242"]
  tsunami-2:
    <<: *server
    ports: ["127.0.0.1:4243:4242"]
  tsunami-3:
    <<: *server
    ports: ["127.0.0.1:4244:4242"]
  tsunami-4:
    <<: *server
    ports: ["127.0.0.1:4245:4242"]
