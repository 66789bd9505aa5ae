apiVersion: 1
providers:
  - name: aoi
    folder: aoi
    type: file
    options:
      path: /etc/grafana/aoi-dashboards
