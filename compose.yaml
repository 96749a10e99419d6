x-nearfar: &nearfar
  build:
    context: .
    dockerfile: docker/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s

# To use TLS, put ca.pem, cert.pem and key.pem in a folder, and see docs/cluster.md.
x-certificates: &certificates
  type: bind
  source: "${NEARFAR_TLS_DIR:-docker/tls}"
  target: /tls
  read_only: true
x-tls: &tls
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "${NEARFAR_TLS:-False}"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: "${NEARFAR_TLS_CA:-}"
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/key.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/key.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/key.pem

# A setting with no value here is taken from the shell or from .env, if it is set there.
x-settings: &settings
  NEARFAR_API_KEY:
  NEARFAR_READ_KEY:
  NEARFAR_ALLOW_NO_KEY:
  NEARFAR_CLUSTER:
  NEARFAR_ROOT_PATH:
  NEARFAR_THREADS:
  NEARFAR_WORKERS:
  NEARFAR_MEMORY_BUDGET:
  NEARFAR_QUERY_TIMEOUT:
  NEARFAR_IDLE_TIMEOUT:
  NEARFAR_MAX_HEADERS:
  NEARFAR_MAX_TEXT:
  NEARFAR_ERASE_WITHIN:
  NEARFAR_KEEP_ALIVE:
  NEARFAR_LOG_FORMAT:
  NEARFAR_LOG_QUERIES:
  NEARFAR_MAX_PENDING:
  NEARFAR_MAX_JOBS:
  NEARFAR_MAX_BODY:
  NEARFAR_MAX_IMPORT:
  NEARFAR_MAX_NESTING:
  NEARFAR_MAX_DIM:
  NEARFAR_MAX_INPUT_DIM:
  NEARFAR_MAX_BITS:
  NEARFAR_MAX_K:
  NEARFAR_MAX_BATCH:
  NEARFAR_MAX_HITS:
  NEARFAR_MAX_TOKENS:
  NEARFAR_MAX_LIST:
  NEARFAR_MAX_TESTS:
  NEARFAR_MAX_ID:
  NEARFAR_MAX_ATTRIBUTES:

# Whoever reaches a Dask port can run code there, so none is published.
x-dask: &dask
  <<: *nearfar
  profiles: [cluster]
  restart: unless-stopped
  networks: [cluster]
  volumes: ["cache:/cache", *certificates]
  environment: *tls
  healthcheck: {disable: true}

services:
  nearfar:
    <<: *nearfar
    restart: unless-stopped
    ports: ["${NEARFAR_PUBLISH:-127.0.0.1}:${NEARFAR_PORT:-8000}:8000"]
    networks: [default, cluster]
    volumes: ["data:/data", "cache:/cache", *certificates]
    environment:
      <<: [*tls, *settings]
      NEARFAR_PUBLISHED_ON: "${NEARFAR_PUBLISH:-127.0.0.1}"
      NEARFAR_ALLOWED_HOSTS: "nearfar,${NEARFAR_ALLOWED_HOSTS:-}"

  demo:
    <<: *nearfar
    profiles: [demo]
    command: [demo, --port, "8001", --data-dir, /tmp/demo]
    ports: ["127.0.0.1:8001:8001"]
    volumes: ["cache:/cache"]
    environment:
      NEARFAR_PORT: "8001"
      NEARFAR_PUBLISHED_ON: 127.0.0.1
      NEARFAR_ALLOWED_HOSTS: demo

  scheduler:
    <<: *dask
    entrypoint: [dask, scheduler, --host, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *dask
    entrypoint: [dask, worker, "${NEARFAR_CLUSTER:-tcp://scheduler:8786}", --interface, eth0]
    command: [--no-dashboard, --memory-limit, "${NEARFAR_WORKER_MEMORY:-4GiB}"]
    depends_on: [scheduler]

networks:
  cluster: {internal: true}

volumes:
  data:
  cache:
