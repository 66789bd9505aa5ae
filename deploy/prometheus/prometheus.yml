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
  # looks for it. Senders are optional; only they know the round trip, window and loss.
  - job_name: aoi
    static_configs:
      - targets:
          - 127.0.0.1:9400 # a receiver
          - 127.0.0.1:9401 # a sender
    # The buckets are 15 of a stream's 24 series, and only the percentile of peak age needs them.
    # metric_relabel_configs:
    #   - source_labels: [__name__]
    #     regex: aoi_peak_age_seconds_bucket
    #     action: drop
