# Keep timeInterval in grafana/provisioning/datasources/aoi.yml equal to the scrape interval.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - aoi.rules.yml
  - aoi.alerts.yml

scrape_configs:
  - job_name: aoi
    static_configs:
      - targets: ["receiver:9400", "sender:9400"]
