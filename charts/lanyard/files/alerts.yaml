# Prometheus rules. They expect the job lanyard-metrics and the label component, which the chart's ServiceMonitor gives.
groups:
  - name: lanyard
    rules:
      - alert: LanyardOperatorDown
        expr: absent(lanyard_objects)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No operator leads, so keys and certificates are not renewed and status is stale.
      - alert: LanyardIssuerDown
        expr: absent(up{job="lanyard-metrics", component="issuer"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No issuer runs, so no pod gets a new token and no node agent hears of a revocation.
      - alert: LanyardPodDown
        expr: up{job="lanyard-metrics"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} on {{ $labels.node }} does not answer."
      - alert: LanyardRequestsFailing
        expr: |
          sum by (role) (rate(lanyard_requests_total{outcome=~"server_error|temporarily_unavailable"}[5m]))
            / sum by (role) (rate(lanyard_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} fails {{ $value | humanizePercentage }} of its requests."
      - alert: LanyardAgentCallsFailing
        expr: |
          sum by (peer) (rate(lanyard_agent_calls_total{outcome=~"server_error|temporarily_unavailable"}[5m]))
            / sum by (peer) (rate(lanyard_agent_calls_total{outcome!="canceled"}[5m])) > 0.25
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Node agents get no answer from the {{ $labels.peer }}. Pods go on only until their cached tokens expire."
      - alert: LanyardManyRefusals
        expr: |
          sum by (role, outcome) (rate(lanyard_requests_total{role!="agent", outcome!~"ok|canceled|limited|use_.*|server_error|temporarily_unavailable"}[10m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} keeps refusing with {{ $labels.outcome }}. Its log names the caller."
      - alert: LanyardRateLimited
        expr: sum by (role) (rate(lanyard_requests_total{outcome="limited"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A caller keeps hitting a limit of the {{ $labels.role }}."
      - alert: LanyardSlowTokens
        expr: histogram_quantile(0.99, sum by (le) (rate(lanyard_request_duration_seconds_bucket{role="server", endpoint="/token"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than one token request in a hundred takes the server over a second.
      - alert: LanyardStoreShareFull
        expr: increase(lanyard_store_failures_total{cause="full"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A namespace, or the foreign clients, have filled their share at {{ $labels.pod }}. Its log names the client."
      - alert: LanyardStoreErrors
        expr: increase(lanyard_store_failures_total{cause="error"}[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pod }} cannot use its store, and issues nothing without it."
      - alert: LanyardAgentWatchLost
        expr: increase(lanyard_agent_watch_failures_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The node agent on {{ $labels.node }} cannot watch the issuer, so it hears of no revocation."
      - alert: LanyardRevocationStreamLost
        expr: lanyard_agent_revocation_lag_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The node agent on {{ $labels.node }} has no news of a server's revocations, so its APIs may accept revoked tokens."
      - alert: LanyardAPIServerUnreachable
        expr: sum by (pod) (increase(rest_client_requests_total{job="lanyard-metrics", code=~"<error>|5.."}[3m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pod }} cannot reach the API server, so it works from what it last saw."
      - alert: LanyardObjectsNotReady
        expr: sum by (kind, reason) (lanyard_objects{reason!="Reconciled"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the kind {{ $labels.kind }} are not Ready: {{ $labels.reason }}."
      - alert: LanyardKeyRotationOverdue
        expr: time() - lanyard_keys_due_timestamp_seconds > 900
        labels: {severity: warning}
        annotations:
          summary: "The keys of a {{ $labels.kind }} are not being rotated."
      - alert: LanyardCertificateExpiring
        expr: lanyard_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The certificate that {{ $labels.pod }} serves expires within a week."
      - alert: LanyardCAExpiring
        expr: lanyard_ca_expiry_timestamp_seconds - time() < 30 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Lanyard's certificate authority expires within 30 days.
      - alert: LanyardWorkloadCAExpiring
        expr: lanyard_workload_ca_expiry_timestamp_seconds - time() < 7 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The CA that signs the certificates of pods expires within a week.
      - alert: LanyardProxyFailing
        expr: |
          sum by (namespace, direction, resource) (rate(lanyard_proxy_calls_total{outcome="failed", resource!=""}[5m]))
            / sum by (namespace, direction, resource) (rate(lanyard_proxy_calls_total[5m])) > 0.05
            or sum by (namespace, direction, resource) (rate(lanyard_proxy_calls_total{outcome="failed", resource="", reason!="no_answer"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Proxies in {{ $labels.namespace }} fail {{ $labels.direction }} calls {{ $labels.resource }}. Their access log has the cause."
      - alert: LanyardProxyBypassable
        expr: lanyard_proxy_bypassable == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} serves an API in Enforce mode, but any pod can reach its app round the proxy and forge Lanyard-Subject. Have the app listen on 127.0.0.1 alone."
      - alert: LanyardCallerRefused
        expr: |
          sum by (namespace, resource, client) (rate(lanyard_proxy_calls_total{direction!="outbound", outcome="refused", reason!~"use_.*"}[5m]))
            / sum by (namespace, resource, client) (rate(lanyard_proxy_calls_total{direction!="outbound"}[5m])) > 0.25
            and sum by (namespace, resource, client) (rate(lanyard_proxy_calls_total{direction!="outbound", outcome="refused"}[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.resource }} keeps refusing {{ or $labels.client \"callers with no good token\" }}. Its proxies' access log says why."
      - alert: LanyardCallerNotMoved
        expr: sum by (namespace, resource, client, reason) (rate(lanyard_proxy_calls_total{outcome="would_refuse"}[10m])) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "In Enforce mode, {{ $labels.resource }} would refuse {{ or $labels.client \"a caller\" }} with {{ $labels.reason }}. The dashboard names it."
