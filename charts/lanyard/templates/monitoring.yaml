{{- $role := list . "metrics" }}
{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.serviceMonitor.enabled }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "lanyard.metadata" $role | nindent 2 }}
spec:
  clusterIP: None
  {{- /* A pod that is not ready has the most to tell. */}}
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: lanyard
  ports:
    - {name: metrics, port: 8081, targetPort: health}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "lanyard.metadataWith" (list . $monitoring.serviceMonitor.labels "metrics") | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "lanyard.selector" $role | nindent 6 }}
  endpoints:
    - port: metrics
      interval: {{ $monitoring.serviceMonitor.interval }}
      {{- /* The Prometheus operator sets a target label "endpoint" of its own, which would displace ours. */}}
      relabelings:
        - {action: labeldrop, regex: endpoint}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: component}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "lanyard.metadataWith" (list . $monitoring.serviceMonitor.labels "proxies") | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {lanyard.dev/inject: "true"}
  podMetricsEndpoints:
    - port: lanyard-health
      {{- /* A proxy names its resources and callers only to this certificate. Its own is self-signed. */}}
      scheme: https
      tlsConfig:
        cert:
          secret: {name: lanyard-scraper-tls, key: tls.crt}
        keySecret: {name: lanyard-scraper-tls, key: tls.key}
        insecureSkipVerify: true
      {{- /* A tenant's pod could otherwise have another's metrics stored as its own. */}}
      followRedirects: false
      interval: {{ $monitoring.serviceMonitor.interval }}
      relabelings:
        - {action: replace, replacement: lanyard-proxies, targetLabel: job}
      {{- /* A tenant writes what its pod serves, and must not set off the alerts about Lanyard's own roles. */}}
      metricRelabelings:
        - {action: keep, sourceLabels: [__name__], regex: "lanyard_proxy_.+|lanyard_limit_refusals_total|process_.+"}
{{- end }}
{{- if $monitoring.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "lanyard.metadataWith" (list . $monitoring.prometheusRule.labels "metrics") | nindent 2 }}
spec:
  {{- $rules := list }}
  {{- range (first (.Files.Get "files/alerts.yaml" | fromYaml).groups).rules }}
  {{- if not (has .alert $monitoring.prometheusRule.without) }}{{ $rules = append $rules . }}{{ end }}
  {{- end }}
  groups:
    - name: lanyard
      rules:
        {{- toYaml $rules | nindent 8 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "lanyard.metadataWith" (list . $monitoring.dashboard.labels "dashboard") | nindent 2 }}
data:
  lanyard.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
