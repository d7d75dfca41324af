# docs/operating.md says what each means, and what to do.
groups:
  - name: trunkline
    rules:
      - alert: TrunklineServerDown
        expr: >-
          up{job=~"router|connection-node"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer"
      - alert: TrunklineRoleMissing
        expr: >-
          absent(trunkline_router_store_up) or absent(trunkline_node_store_up)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No router, or no node, is running"
      - alert: TrunklineRedisUnreachable
        expr: >-
          trunkline_router_store_up == 0 or trunkline_node_store_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis"
      - alert: TrunklineLinkMissing
        expr: >-
          trunkline_node_links < scalar(count(trunkline_router_links))
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not linked to every router"
      - alert: TrunklineSendsFailing
        expr: >-
          sum(rate(trunkline_router_outcomes_total{outcome=~"unavailable|unknown"}[5m])) / sum(rate(trunkline_router_outcomes_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of sends are UNAVAILABLE or UNKNOWN"
      - alert: TrunklineNodeNearlyFull
        expr: >-
          sum by (instance) (trunkline_node_connections) / sum by (instance) (trunkline_node_max_connections) > 0.85
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has over 85% of its connections"
      - alert: TrunklineSpoolFilling
        expr: >-
          max by (service) (trunkline_router_spool_fullness) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The spool of {{ $labels.service }} is over half full"
      - alert: TrunklineDeadLetters
        expr: >-
          max by (service) (delta(trunkline_router_dead_letters[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} has new dead letters"
      - alert: TrunklineCertificateExpiring
        expr: >-
          trunkline_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.use }} certificate of {{ $labels.instance }} expires within 14 days"
