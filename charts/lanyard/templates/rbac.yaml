{{- range $role := list "operator" "issuer" "server" "agent" }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "lanyard.metadata" (list $ $role) | nindent 2 }}
{{- if eq $role "agent" }}
automountServiceAccountToken: false
{{- end }}
{{- end }}

{{- /* The operator's rules come from the markers in controllers/, by `make generate`. */}}
{{- range .Files.Get "files/operator-rules.yaml" | splitList "---\n" }}
{{- with fromYaml . }}
{{- include "lanyard.grant" (list $ .kind .rules "operator") }}
{{- end }}
{{- end }}

{{- /* The operator also lets the issuer get each key Secret that it signs with, by name. */}}
{{- $watch := include "lanyard.watchRules" . | fromYamlArray }}
{{- $review := dict "apiGroups" (list "authentication.k8s.io") "resources" (list "tokenreviews") "verbs" (list "create") }}
{{- include "lanyard.grant" (list $ "ClusterRole" (append $watch $review) "issuer") }}
{{- include "lanyard.grant" (list $ "ClusterRole" $watch "server") }}

{{- if .Values.rbac.aggregate }}
{{- range $name, $verbs := dict "view" "get, list, watch" "edit" "create, delete, deletecollection, patch, update" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lanyard-{{ $name }}
  labels:
    {{- include "lanyard.labels" (list $ "tenant") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $name }}: "true"
rules:
  - apiGroups: [lanyard.dev]
    resources: [instancerevocations, oauthclients, protectedresources]
    verbs: [{{ $verbs }}]
{{- end }}
{{- end }}
