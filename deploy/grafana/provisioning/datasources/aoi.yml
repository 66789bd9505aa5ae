apiVersion: 1
datasources:
  - name: Prometheus (aoi)
    uid: aoi-prometheus
    type: prometheus
    access: proxy
    # Outside the compose file, put your Prometheus here, such as http://127.0.0.1:9090.
    url: http://prometheus:9090
    jsonData:
      # The scrape interval. Grafana sizes the range of each rate() from it.
      timeInterval: 5s
