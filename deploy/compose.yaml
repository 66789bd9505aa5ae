# A sender, an emulated link, a receiver, NATS, Prometheus and Grafana:
#   docker compose -f deploy/compose.yaml up --build
# Then open http://127.0.0.1:3000. Ports are published on loopback only.
name: aoi

x-aoi: &aoi
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-after-keygen: &after-keygen
  keygen:
    condition: service_completed_successfully

services:
  keygen:
    <<: *aoi
    entrypoint: [sh, -c]
    command: ["test -e /keys/aoi.key || aoi keygen /keys/aoi.key"]
    volumes: ["keys:/keys"]
    restart: "no"

  sender:
    <<: *aoi
    command: send udp://link:7400 --stream demo/system --key-file /keys/aoi.key --http 0.0.0.0:9400
    volumes: ["keys:/keys:ro"]
    depends_on: *after-keygen

  link:
    <<: *aoi
    command: link udp://0.0.0.0:7400 udp://receiver:7400 --link /etc/aoi/link.toml
    volumes: ["./compose/link.toml:/etc/aoi/link.toml:ro"]

  receiver:
    <<: *aoi
    command: >-
      receive udp://0.0.0.0:7400 --sink nats://nats:4222/fleet
      --key-dir /keys --http 0.0.0.0:9400
    volumes: ["keys:/keys:ro"]
    ports: ["127.0.0.1:9400:9400"]
    depends_on: *after-keygen

  nats:
    image: nats:2.10.27-alpine
    command: --jetstream --store_dir /data
    volumes: ["nats:/data"]
    ports: ["127.0.0.1:4222:4222"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes:
      - ./compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/aoi.rules.yml:/etc/prometheus/aoi.rules.yml:ro
      - ./prometheus/aoi.alerts.yml:/etc/prometheus/aoi.alerts.yml:ro
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/aoi-dashboards/aoi-fleet.json
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/aoi-dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

volumes:
  keys:
  nats:
