# For daemons on this host, as deploy/config sets them up. To add aoi to a Prometheus that you
# already run, copy the two rule files and the job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - aoi.rules.yml
  - aoi.alerts.yml

scrape_configs:
  # One job takes both ends, since each says which it is. Keep "aoi" in its name: AoiDaemonDown
  # looks for it. Senders are optional; only they know their window and queues.
  # A daemon with thousands of streams should have --metrics brief.
  - job_name: aoi
    static_configs:
      - targets:
          - 127.0.0.1:9400 # a receiver
          - 127.0.0.1:9401 # a sender
