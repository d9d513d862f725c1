# What to add to a pod's spec for a node agent of its own. Copy the ConfigMap lanyard-ca to the pod's namespace first.
initContainers:
  - name: lanyard
    image: IMAGE   # the chart's
    restartPolicy: Always
    args:
      - agent
      - --sidecar
      - --issuer-url=https://lanyard-issuer.lanyard-system.svc
      - --ca-file=/etc/lanyard/ca.crt
      - --token-file=/etc/lanyard/token
    securityContext:
      runAsNonRoot: true
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: {drop: [ALL]}
      seccompProfile: {type: RuntimeDefault}
    startupProbe:
      httpGet: {path: /readyz, port: 8081}
      periodSeconds: 1
      failureThreshold: 30
    volumeMounts:
      - {name: lanyard, mountPath: /var/run/lanyard}
      - {name: lanyard-config, mountPath: /etc/lanyard, readOnly: true}
volumes:
  - name: lanyard   # the other containers mount it at /var/run/lanyard
    emptyDir: {medium: Memory}
  - name: lanyard-config
    projected:
      sources:
        - configMap: {name: lanyard-ca}
        - serviceAccountToken: {audience: lanyard.dev/pod, expirationSeconds: 86400, path: token}
