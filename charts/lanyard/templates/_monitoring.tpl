{{/* lanyard.metadata with further labels. It takes (list $ LABELS ROLE). */}}
{{- define "lanyard.metadataWith" -}}
{{ merge (include "lanyard.metadata" . | fromYaml) (dict "labels" (index . 1 | default dict)) | toYaml }}
{{- end }}

{{/* The variables that turn tracing on, or nothing. The operator passes them on to the servers. It takes $. */}}
{{- define "lanyard.tracingEnv" -}}
{{- with .Values.tracing }}{{ if .endpoint -}}
- {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: {{ .endpoint | quote }}}
- {name: OTEL_TRACES_SAMPLER, value: parentbased_traceidratio}
- {name: OTEL_TRACES_SAMPLER_ARG, value: {{ .sampleRatio | quote }}}
{{- end }}{{ end }}
{{- end }}
