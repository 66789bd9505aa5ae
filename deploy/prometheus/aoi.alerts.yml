groups:
  - name: aoi.alerts
    rules:
      # Age is already a duration, so this needs no `for`. Set the limit above your slowest
      # stream's spacing, or copy the rule with a matcher such as {stream=~"meter/.*"}. A queued
      # stream is old whenever it has had no event, so AoiQueueStuck watches those.
      - alert: AoiStreamStale
        expr: stream:aoi_age_seconds:min > 15 unless on (stream) last_over_time(aoi_stream_queued[5m])
        labels:
          severity: warning
        annotations:
          summary: "Stream {{ $labels.stream }} is {{ $value | humanizeDuration }} old"
          description: The fleet dashboard and the live page give its sender's verdict, which says why.

      # Values wait where they were published, so scrape the senders too.
      - alert: AoiQueueStuck
        expr: aoi_queue_oldest_seconds > 15
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "A value has waited {{ $value | humanizeDuration }} in the queue {{ $labels.queue }} at {{ $labels.instance }}"
          description: Its link is down or too narrow, or a reader is slow or away. Once the queue is full, values are refused or dropped.

      # One value is enough, since a queue promises every one. Expiry is as the user asked.
      - alert: AoiQueueOverflowed
        expr: increase(aoi_dropped_total{reason="queue_full"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} had no room for queued values"
          description: The daemon's log names the queue.

      - alert: AoiValuesExpiring
        expr: rate(aoi_dropped_total{reason="expired"}[2m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Values keep expiring at {{ $labels.instance }}"
          description: The link or a reader is too slow for their expiry.

      - alert: AoiLinkSilent
        expr: stream:aoi_link_up:max == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "No receiver hears the sender of {{ $labels.stream }}"
          description: The sender has stopped, or its link is down.

      # A full link, a spent budget and a slow source are often as intended, so they are left out.
      - alert: AoiSenderAiling
        expr: |
          max by (sender, state) (
            aoi_origin_state{state=~"source_silent|loss|link_down"}
            and on (job, instance) aoi_info{role="receiver"}
          )
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The sender {{ $labels.sender }} is heard, but ails: {{ $labels.state }}"
          description: Its receiver's live page and /v1/senders have the details.

      # This needs Prometheus to scrape the senders.
      - alert: AoiLastLink
        expr: |
          sum by (job, instance) (aoi_sender_link_up) == 1
          and count by (job, instance) (aoi_sender_link_up) > 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The sender at {{ $labels.instance }} is down to its last link"
          description: Its streams still arrive, but nothing is left to take over. aoi_sender_link_up names the dead links.

      # A receiver that restarts has no streams, which would end the two alerts above in silence.
      - alert: AoiStreamVanished
        expr: |
          last_over_time(stream:aoi_age_seconds:min[1h])
          unless stream:aoi_age_seconds:min
          unless last_over_time(stream:aoi_removed:recent[1h])
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "No daemon has stream {{ $labels.stream }} any more"
          description: Its receiver has lost it and its sender has not come back. This ends after an hour.

      - alert: AoiDaemonDown
        expr: up{job=~".*aoi.*"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The aoi daemon at {{ $labels.instance }} does not answer scrapes"
          description: It has stopped, or Prometheus cannot reach its --http address.

      # A daemon that is missing from service discovery has no `up` at all.
      - alert: AoiNoDaemon
        expr: absent(aoi_info)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Prometheus sees no aoi daemon
          description: Every daemon has gone, or the scrape job finds none.

      # The reasons left out are those of ordinary loss, duplication and restarts, and those with
      # alerts of their own. A single stray packet leaves the range before `for` is over.
      - alert: AoiPacketsRejected
        expr: |
          sum by (job, instance, reason) (
            rate(aoi_dropped_total{reason!~"lost|backlog|stale|replay|unknown_connection|unknown_base|forgotten|source_error|sink_error|expired|queue_full|gap"}[2m])
          ) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting traffic: {{ $labels.reason }}"
          description: The daemon's log names the cause and the address.

      - alert: AoiConnectorFailing
        expr: rate(aoi_dropped_total{reason=~"source_error|sink_error"}[2m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps failing: {{ $labels.reason }}"
          description: A source or a sink, such as an MQTT broker, is failing. See the daemon's log.
