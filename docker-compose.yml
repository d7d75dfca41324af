# `docker compose up` needs no editing. docs/deploying.md explains the variables.

x-trunkline: &trunkline
  image: ${RELAY_IMAGE:-trunkline:local}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 40s
  volumes:
    - secrets:/secrets:ro

# A secret that is empty here is read from the volume.
x-settings: &settings
  TRUNKLINE_SECRETS_DIR: /secrets
  TRUNKLINE_REDIS: redis://redis:6379
  TRUNKLINE_REDIS_PASSWORD: ${TRUNKLINE_REDIS_PASSWORD:-}
  TRUNKLINE_CLUSTER_SECRET: ${TRUNKLINE_CLUSTER_SECRET:-}
  TRUNKLINE_ADMIN_LISTEN: 0.0.0.0:9090
  # Long enough for the balancer's checks to notice.
  TRUNKLINE_DRAIN_DELAY: 3s
  TRUNKLINE_LOG: ${TRUNKLINE_LOG:-}
  TRUNKLINE_LOG_FORMAT: ${TRUNKLINE_LOG_FORMAT:-}
  TRUNKLINE_OTLP_ENDPOINT: ${TRUNKLINE_OTLP_ENDPOINT:-}
  TRUNKLINE_TRACE_RATIO: ${TRUNKLINE_TRACE_RATIO:-}

services:
  # Builds the image, and makes whichever secrets and trial certificates the volume lacks.
  setup:
    image: ${RELAY_IMAGE:-trunkline:local}
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    entrypoint: [sh, -c]
    # Redis runs as another user, and must read its password.
    command: [trunkline secrets /secrets && trunkline certs /secrets/tls && chmod a+r /secrets/redis-password]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - secrets:/secrets

  redis:
    image: ${REDIS_IMAGE:-redis:7}
    restart: unless-stopped
    user: redis
    environment:
      PASSWORD: ${TRUNKLINE_REDIS_PASSWORD:-}
    command:
      - sh
      - -c
      - |
        exec redis-server --dir /data --save '' --appendonly yes --appendfsync ${REDIS_FSYNC:-always} \
          --maxmemory ${REDIS_MAXMEMORY:-2gb} --maxmemory-policy noeviction \
          --requirepass "$${PASSWORD:-$$(cat /secrets/redis-password)}"
    healthcheck:
      test: [CMD-SHELL, 'REDISCLI_AUTH="$${PASSWORD:-$$(cat /secrets/redis-password)}" redis-cli ping | grep -q PONG']
      interval: 10s
    volumes:
      - redis:/data
      - secrets:/secrets:ro
    depends_on: &after-setup
      setup:
        condition: service_completed_successfully

  router:
    <<: *trunkline
    command: [router]
    environment:
      <<: *settings
      TRUNKLINE_GRPC_LISTEN: 0.0.0.0:50051
      TRUNKLINE_LINK_LISTEN: 0.0.0.0:7000
      TRUNKLINE_API_KEY: ${TRUNKLINE_API_KEY:-}
      TRUNKLINE_SERVICE: ${TRUNKLINE_SERVICE:-}
      TRUNKLINE_ALLOW: ${TRUNKLINE_ALLOW:-}
    deploy:
      replicas: 2
    depends_on: *after-setup

  connection-node:
    <<: *trunkline
    command: [node]
    environment:
      <<: *settings
      TRUNKLINE_LISTEN: 0.0.0.0:8080
      TRUNKLINE_TLS_LISTEN: 0.0.0.0:8443
      TRUNKLINE_TLS_CERT: /secrets/tls/server.pem
      TRUNKLINE_TLS_KEY: /secrets/tls/server.key
      TRUNKLINE_CLIENT_CA: /secrets/tls/ca.pem
      TRUNKLINE_ROUTER: router:7000
      # Nodes publish no port, so only the balancer reaches them.
      TRUNKLINE_PROXY_PROTOCOL_FROM: 0.0.0.0/0
      TRUNKLINE_DEVICE_SECRET: ${TRUNKLINE_DEVICE_SECRET:-}
      TRUNKLINE_DEVICE_SECRET_NEXT: ${TRUNKLINE_DEVICE_SECRET_NEXT:-}
      TRUNKLINE_DEVICE_SECRET_PREVIOUS: ${TRUNKLINE_DEVICE_SECRET_PREVIOUS:-}
      TRUNKLINE_JWT_SECRET: ${TRUNKLINE_JWT_SECRET:-}
      TRUNKLINE_LIME_LISTEN: 0.0.0.0:55321
      TRUNKLINE_LIME_DOMAIN: ${TRUNKLINE_LIME_DOMAIN:-}
      TRUNKLINE_ALLOW_GUESTS: ${TRUNKLINE_ALLOW_GUESTS:-}
      TRUNKLINE_TLS_ENDS_UPSTREAM: ${TRUNKLINE_TLS_ENDS_UPSTREAM:-}
      TRUNKLINE_JWKS_URL: ${TRUNKLINE_JWKS_URL:-}
      TRUNKLINE_JWT_ISSUER: ${TRUNKLINE_JWT_ISSUER:-}
      TRUNKLINE_JWT_AUDIENCE: ${TRUNKLINE_JWT_AUDIENCE:-}
      TRUNKLINE_AUTH_HOOK: ${TRUNKLINE_AUTH_HOOK:-}
      TRUNKLINE_AUTH_COOKIES: ${TRUNKLINE_AUTH_COOKIES:-}
      TRUNKLINE_ALLOW_ORIGIN: ${TRUNKLINE_ALLOW_ORIGIN:-}
    deploy:
      replicas: 2
    depends_on: *after-setup

  load-balancer:
    image: ${HAPROXY_IMAGE:-haproxy:2.8}
    restart: unless-stopped
    # Its own soft stop would wait for every WebSocket to leave.
    stop_signal: SIGTERM
    ports:
      - ${WEBSOCKET_PORT:-8080}:8080
      - ${TLS_PORT:-8443}:8443
      - ${LIME_PORT:-55321}:55321
      - 127.0.0.1:${GRPC_PORT:-50051}:50051
      - 127.0.0.1:${ADMIN_PORT:-9090}:9090
    volumes:
      - ./deploy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    depends_on: [router, connection-node]

  prometheus:
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.4}
    restart: unless-stopped
    ports:
      - 127.0.0.1:9091:9090
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    restart: unless-stopped
    # Read-only and without accounts, so there is no default password.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/trunkline.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/trunkline.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/trunkline.yml:ro
      - ./deploy/grafana/trunkline.json:/etc/dashboards/trunkline.json:ro

  jaeger:
    profiles: [monitoring]
    image: ${JAEGER_IMAGE:-jaegertracing/all-in-one:1.62.0}
    restart: unless-stopped
    command: [--memory.max-traces=50000]
    environment:
      COLLECTOR_OTLP_GRPC_HOST_PORT: 0.0.0.0:4317
    ports:
      - 127.0.0.1:16686:16686

volumes:
  secrets:
  redis:
  prometheus:
