# docker compose -f deploy/compose.yaml build
# docker compose -f deploy/compose.yaml run --rm job demo --scheduler tcp://scheduler:8786
#
# A scheduler executes whatever it is sent, so no port is published.
name: rpd-dask

x-common: &common
  image: rpd-dask:local
  pull_policy: never  # The scheduler's service alone builds it; builds of one tag would collide.
  read_only: true
  cap_drop: [ALL]
  volumes:
    - data:/data
    - /tmp
    - ${RPD_INPUT:-.}:/input:ro

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    entrypoint: [dask, scheduler]
    command: [--port, "8786", --dashboard-address, "127.0.0.1:8787"]

  worker:
    <<: *common
    entrypoint: [dask, worker]
    command: ["tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB]
    depends_on: [scheduler]
    restart: unless-stopped
    deploy:
      replicas: 2

  job:
    <<: *common
    command: [demo, --scheduler, "tcp://scheduler:8786"]
    depends_on: [scheduler, worker]
    profiles: [job]

volumes:
  data:
