# A simulated plant under dispatch, with its history in PostgreSQL. See docs/deployment.md.
name: gridkeel

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: local # which rotates

x-gridkeel: &gridkeel
  <<: *confined
  image: gridkeel:0.1.0
  pull_policy: never # it is built here, and an image of that name elsewhere is a stranger's
  init: true
  tmpfs: [/tmp]
  mem_limit: 2g

x-database: &database
  GRIDKEEL_DATABASE_URL: postgresql://gridkeel:${POSTGRES_PASSWORD:?put it in docker/.env}@postgres:5432/gridkeel

services:
  plant:
    <<: *gridkeel
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [plant, four-bus, --port, "5020", --wait, --json]
    healthcheck:
      test: [CMD, python, -I, -c, "import socket; socket.create_connection(('127.0.0.1', 5020), 4).close()"]
    # These two are the service's, which shares this container's network.
    ports: ["127.0.0.1:8000:8000"]
    networks:
      default:
        aliases: [gridkeel]

  service:
    <<: *gridkeel
    command: [serve, four-bus, --plant-port, "5020", --host, 0.0.0.0, --json]
    network_mode: service:plant # Modbus has no login, so it stays on a loopback that only these two have
    environment:
      <<: *database
      GRIDKEEL_TOKEN: ${GRIDKEEL_TOKEN:?put it in docker/.env}
      GRIDKEEL_ADDRESS: http://gridkeel:8000
    volumes: ["data:/var/lib/gridkeel"]
    stop_grace_period: 30s
    depends_on:
      plant: { condition: service_healthy, restart: true }
      token: { condition: service_completed_successfully }

  # Makes a viewer's token for Prometheus, once. A token's name cannot be used twice, so it has the time in it.
  token:
    <<: *gridkeel
    restart: "no"
    entrypoint: [sh, -ec]
    command:
      - |
        umask 027
        test -s prometheus.token || gridkeel token add four-bus "prometheus-$$(date +%s)" > prometheus.token
    environment: *database
    volumes: ["token:/var/lib/gridkeel"]
    healthcheck:
      disable: true
    depends_on:
      postgres: { condition: service_healthy }

  postgres:
    <<: *confined
    image: postgres:15-bookworm
    user: postgres
    environment:
      POSTGRES_USER: gridkeel
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put it in docker/.env}
    tmpfs: [/tmp, "/var/run/postgresql:mode=1777"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    mem_limit: 1g
    healthcheck:
      # Over TCP, because the server that sets up a new database answers on its socket only.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, gridkeel]
      interval: 2s
      start_period: 60s

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    group_add: ["10001"] # to read its token
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../deploy/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - token:/run/gridkeel:ro
      - prometheus:/prometheus
    mem_limit: 512m
    depends_on:
      token: { condition: service_completed_successfully }

volumes:
  data:
  token:
  postgres:
  prometheus:
