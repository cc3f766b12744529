# docker compose up --build --scale worker=3
name: stochstab

x-stochstab: &stochstab
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 15s
  cap_drop: [ALL]
  depends_on:
    redis:
      condition: service_healthy
  environment:
    STOCHSTAB_REDIS_URL: redis://redis:6379
    STOCHSTAB_API_KEYS: ${STOCHSTAB_API_KEYS:-}

services:
  api:
    <<: *stochstab
    # The port is published on the host's loopback only. Set STOCHSTAB_API_KEYS before you widen that.
    command: [serve, --host, 0.0.0.0, --port, "8000", --workers, "0", --allow-anonymous]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import http.client as h; c = h.HTTPConnection("127.0.0.1", 8000); c.request("GET", "/readyz"); exit(c.getresponse().status != 200)
      interval: 10s
      timeout: 5s
      start_period: 60s

  worker:
    <<: *stochstab
    command: [worker, --workers, "2"]
    healthcheck:
      test: [CMD, python, -m, stochstab_worker.health]
      interval: 10s
      timeout: 5s
      start_period: 60s

  redis:
    image: redis:7-alpine
    user: redis
    restart: unless-stopped
    cap_drop: [ALL]
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --save
      - ""
      - --maxmemory
      - 4gb
      - --maxmemory-policy
      - noeviction
    volumes: ["jobs:/data"]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      timeout: 3s
      start_period: 30s

volumes:
  jobs:
