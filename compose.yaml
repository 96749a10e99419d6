x-nearfar: &nearfar
  build:
    context: .
    dockerfile: docker/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s

services:
  nearfar:
    <<: *nearfar
    restart: unless-stopped
    ports: ["${NEARFAR_PUBLISH:-127.0.0.1}:${NEARFAR_PORT:-8000}:8000"]
    volumes: ["data:/data", "cache:/cache"]
    environment:
      NEARFAR_API_KEY: "${NEARFAR_API_KEY:-}"
      NEARFAR_READ_KEY: "${NEARFAR_READ_KEY:-}"
      NEARFAR_PUBLISHED_ON: "${NEARFAR_PUBLISH:-127.0.0.1}"
      NEARFAR_ALLOWED_HOSTS: nearfar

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

volumes:
  data:
  cache:
