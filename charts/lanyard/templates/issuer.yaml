{{- $role := list . "issuer" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "lanyard.metadata" $role | nindent 2 }}
spec:
  replicas: {{ .Values.issuer.replicas }}
  selector:
    matchLabels:
      {{- include "lanyard.selector" $role | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "lanyard.podLabels" $role | nindent 8 }}
      {{- with .Values.issuer.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "lanyard.podSpec" $role | nindent 6 }}
      {{- with include "lanyard.spread" $role }}{{ . | nindent 6 }}{{ end }}
      securityContext:
        {{- include "lanyard.nonRoot" . | nindent 8 }}
      containers:
        - {{ include "lanyard.container" $role | indent 10 | trim }}
          args:
            - issuer
            {{- include "lanyard.commonArgs" . | nindent 12 }}
            - --address=:8443
            - --mint-rate={{ int .Values.agent.mintRate }}
            - --tls-dir=/etc/lanyard/tls
            - --identity-record=/etc/lanyard/identity
          {{- with include "lanyard.tracingEnv" . }}
          env:
            {{- . | nindent 12 }}
          {{- end }}
          ports:
            - {name: https, containerPort: 8443}
            - {name: health, containerPort: 8081}
          volumeMounts:
            - {name: tls, mountPath: /etc/lanyard/tls, readOnly: true}
            - {name: identity, mountPath: /etc/lanyard/identity, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: lanyard-issuer-tls}
        - name: identity
          configMap: {name: lanyard-identity}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "lanyard.metadata" $role | nindent 2 }}
  {{- with .Values.issuer.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.issuer.service.type }}
  selector:
    {{- include "lanyard.selector" $role | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
{{- include "lanyard.budget" $role }}
