# promtool test rules deploy/prometheus/aoi.test.yml
rule_files: [aoi.rules.yml, aoi.alerts.yml]
evaluation_interval: 1m
group_eval_order: [aoi.rules, aoi.alerts]

tests:
  - name: a sender moves to another receiver, and later stops
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="old", role="receiver"}', values: 1x20 }
      - { series: 'aoi_info{job="aoi", instance="new", role="receiver"}', values: 1x20 }
      - { series: 'aoi_age_seconds{job="aoi", instance="old", stream="pose"}', values: 60+60x20 }
      - { series: 'aoi_age_seconds{job="aoi", instance="new", stream="pose"}', values: 0.5x9 60+60x10 }
      - { series: 'aoi_age_integral_total{job="aoi", instance="old", stream="pose"}', values: 0+9000x20 }
      - { series: 'aoi_age_integral_total{job="aoi", instance="new", stream="pose"}', values: 0+15x20 }
      - { series: 'aoi_link_up{job="aoi", instance="old", stream="pose"}', values: 0x20 }
      - { series: 'aoi_link_up{job="aoi", instance="new", stream="pose"}', values: 1x9 0x10 }
    promql_expr_test:
      - expr: stream:aoi_age_integral:rate5m
        eval_time: 9m
        exp_samples: [{ labels: 'stream:aoi_age_integral:rate5m{stream="pose"}', value: 0.25 }]
      - { expr: ALERTS, eval_time: 9m, exp_samples: [] }
    alert_rule_test:
      - alertname: AoiStreamStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: { stream: pose, severity: warning }
            exp_annotations:
              summary: Stream pose is 1m 0s old
              description: The fleet dashboard and the live page give its sender's verdict, which says why.
      - alertname: AoiLinkSilent
        eval_time: 11m
        exp_alerts:
          - exp_labels: { stream: pose, severity: warning }
            exp_annotations:
              summary: No receiver hears the sender of pose
              description: The sender has stopped, or its link is down.

  - name: a frozen producer is stale on a link that is up, whatever its sender believes
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="r", role="receiver"}', values: 1x5 }
      - { series: 'aoi_info{job="aoi", instance="s", role="sender"}', values: 1x5 }
      - { series: 'aoi_age_seconds{job="aoi", instance="r", stream="pose"}', values: 60+60x5 }
      - { series: 'aoi_age_seconds{job="aoi", instance="s", stream="pose"}', values: 1x5 }
      - { series: 'aoi_link_up{job="aoi", instance="r", stream="pose"}', values: 1x5 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="AoiStreamStale"}', value: 1 }]

  - name: with no receiver scraped, the sender's estimate counts
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="s", role="sender"}', values: 1x5 }
      - { series: 'aoi_age_seconds{job="aoi", instance="s", stream="pose"}', values: 60+60x5 }
      - { series: 'aoi_link_up{job="aoi", instance="s", stream="pose"}', values: 0x5 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="AoiStreamStale"}', value: 1 }
          - { labels: '{alertname="AoiLinkSilent"}', value: 1 }

  - name: the only receiver dies, and comes back without its stream
    interval: 1m
    input_series:
      - { series: 'up{job="aoi", instance="r"}', values: 1 1 0x4 1x10 }
      - { series: 'up{job="node", instance="other"}', values: 0x15 }
      - { series: 'aoi_info{job="aoi", instance="r", role="receiver"}', values: 1 1 stale _x4 1x10 }
      - { series: 'aoi_age_seconds{job="aoi", instance="r", stream="pose"}', values: 1 1 stale }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="AoiDaemonDown", instance="r"}', value: 1 }
          - { labels: '{alertname="AoiNoDaemon"}', value: 1 }
          - { labels: '{alertname="AoiStreamVanished"}', value: 1 }
      - expr: count by (alertname, stream) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{ labels: '{alertname="AoiStreamVanished", stream="pose"}', value: 1 }]

  - name: a removed stream raises no alert, unlike one lost in a quick restart or for lack of room
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="calm", role="receiver"}', values: 1x70 }
      - { series: 'aoi_info{job="aoi", instance="restarts", role="receiver"}', values: 1x70 }
      - { series: 'aoi_info{job="aoi", instance="full", role="receiver"}', values: 1x70 }
      - { series: 'process_start_time_seconds{job="aoi", instance="calm"}', values: 0x70 }
      - { series: 'process_start_time_seconds{job="aoi", instance="restarts"}', values: 0 0 90x68 }
      - { series: 'process_start_time_seconds{job="aoi", instance="full"}', values: 0x70 }
      - { series: 'aoi_dropped_total{job="aoi", instance="full", reason="forgotten"}', values: 0 0 1x68 }
      - { series: 'aoi_age_seconds{job="aoi", instance="calm", stream="removed"}', values: 1 1 stale }
      - { series: 'aoi_age_seconds{job="aoi", instance="restarts", stream="lost"}', values: 1 1 stale }
      - { series: 'aoi_age_seconds{job="aoi", instance="full", stream="forgotten"}', values: 1 1 stale }
    promql_expr_test:
      - expr: count by (alertname, stream) (max_over_time(ALERTS{alertstate="firing"}[70m]))
        eval_time: 70m
        exp_samples:
          - { labels: '{alertname="AoiStreamVanished", stream="lost"}', value: 1 }
          - { labels: '{alertname="AoiStreamVanished", stream="forgotten"}', value: 1 }

  - name: a wrong key and a dead broker alert; loss and one stray packet do not
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="r", role="receiver"}', values: 1x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="unknown_key"}', values: 0+60x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="sink_error"}', values: 0+120x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="lost"}', values: 0+600x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="unknown_base"}', values: 0+5x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="malformed"}', values: 0 1x9 }
    promql_expr_test:
      - expr: count by (alertname, reason) (max_over_time(ALERTS{alertstate="firing"}[10m]))
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="AoiPacketsRejected", reason="unknown_key"}', value: 1 }
          - { labels: '{alertname="AoiConnectorFailing", reason="sink_error"}', value: 1 }

  - name: a sender that is down to its last link alerts, unlike one that only ever had one
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="boat", role="sender"}', values: 1x10 }
      - { series: 'aoi_sender_link_up{job="aoi", instance="boat", link="lte"}', values: 1 1 0x8 }
      - { series: 'aoi_sender_link_up{job="aoi", instance="boat", link="sat"}', values: 1x10 }
      - { series: 'aoi_sender_link_up{job="aoi", instance="car", link="a"}', values: 1 1 0 1x7 }
      - { series: 'aoi_sender_link_up{job="aoi", instance="car", link="b"}', values: 1x10 }
      - { series: 'aoi_sender_link_up{job="aoi", instance="buoy", link="sat"}', values: 1x10 }
    promql_expr_test:
      - expr: count by (alertname, instance) (max_over_time(ALERTS{alertstate="firing"}[10m]))
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="AoiLastLink", instance="boat"}', value: 1 }]

  - name: lasting loss alerts, unlike a brief one or a full link
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="hub", role="receiver"}', values: 1x10 }
      - { series: 'aoi_origin_state{job="aoi", instance="hub", sender="boat", state="loss"}', values: 1x10 }
      - { series: 'aoi_origin_state{job="aoi", instance="hub", sender="car", state="loss"}', values: 1 stale }
      - { series: 'aoi_origin_state{job="aoi", instance="hub", sender="drone", state="link_full"}', values: 1x10 }
    promql_expr_test:
      - expr: count by (alertname, sender) (max_over_time(ALERTS{alertstate="firing"}[10m]))
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="AoiSenderAiling", sender="boat"}', value: 1 }]

  - name: a queue that is stuck, overflows or keeps expiring alerts; an idle queued stream does not
    interval: 1m
    input_series:
      - { series: 'aoi_info{job="aoi", instance="s", role="sender"}', values: 1x10 }
      - { series: 'aoi_age_seconds{job="aoi", instance="s", stream="button"}', values: 60+60x10 }
      - { series: 'aoi_stream_queued{job="aoi", instance="s", stream="button"}', values: 1x10 }
      - { series: 'aoi_queue_oldest_seconds{job="aoi", instance="s", queue="button"}', values: 0 20 0x8 }
      - { series: 'aoi_queue_oldest_seconds{job="aoi", instance="s", queue="log/*"}', values: 0+60x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="s", reason="queue_full"}', values: 0 0 1x8 }
      - { series: 'aoi_dropped_total{job="aoi", instance="s", reason="expired"}', values: 0+5x10 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="expired"}', values: 0 0 9x8 }
      - { series: 'aoi_dropped_total{job="aoi", instance="r", reason="gap"}', values: 0+5x10 }
    promql_expr_test:
      - expr: count by (alertname, instance, queue) (max_over_time(ALERTS{alertstate="firing"}[10m]))
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="AoiQueueStuck", instance="s", queue="log/*"}', value: 1 }
          - { labels: '{alertname="AoiQueueOverflowed", instance="s"}', value: 1 }
          - { labels: '{alertname="AoiValuesExpiring", instance="s"}', value: 1 }
