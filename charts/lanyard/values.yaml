image:
  # Every role runs this one image. Name the registry that you pushed it to.
  repository: lanyard
  # The default is the chart's appVersion.
  tag: ""
  # sha256:…; if set, it decides which image runs.
  digest: ""
  pullPolicy: IfNotPresent
# Secrets in the release's namespace, as {name: …}.
imagePullSecrets: []

# The start of every client ID, and of every issuer and attester identifier. It is permanent.
# The default is the issuer's Service, https://lanyard-issuer.<namespace>.svc.
identityURL: ""
# To change identityURL all the same, put its old value here. Every client ID changes with it.
replaceIdentityURL: ""

# The cluster's DNS domain.
clusterDomain: cluster.local
# debug, info, warn or error.
logLevel: info

rbac:
  # Lets a namespace's admin and edit roles manage, and its view role read, the namespaced kinds.
  aggregate: true

injection:
  # The admission policies that add the proxy to pods with the label lanyard.dev/inject, and refuse mistaken ones.
  enabled: true

# Whoever takes a node that runs the operator, the issuer or a server can read signing keys: place them with care.
operator:
  # With 0, a new installation makes no keys and starts no server, as a restore needs.
  replicas: 1
  resources:
    requests: {cpu: 20m, memory: 64Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # If empty, the replicas prefer different nodes.
  topologySpreadConstraints: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}

issuer:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 64Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # If empty, the replicas prefer different nodes.
  topologySpreadConstraints: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}
  service:
    type: ClusterIP
    annotations: {}
  # With issuerRef: {kind: ClusterIssuer, name: …}, cert-manager issues the certificate for identityURL's host.
  tls: {}
  # With such an issuerRef, cert-manager issues the CA that signs the certificates of pods, for a year. A renewed one signs two
  # months later. The issuer must honour isCA. Pods trust that CA alone, and a server takes their certificates for
  # tls_client_auth only if it trusts that CA itself. Anybody else who trusts the root above it also trusts the names in pods'
  # certificates. Setting this starts a rotation. After removing it, run "lanyard rotate workload-ca".
  workloadCA: {}

agent:
  # false leaves out the DaemonSet and the CSI driver, for clusters where every pod uses the sidecar.
  enabled: true
  # The kubelet's --root-dir.
  kubeletDir: /var/lib/kubelet
  # Holds the pods' keys. It must be on a tmpfs of the node.
  stateDir: /run/lanyard
  # Where SELinux is on, this type may write in the kubelet's directories, and pods may connect to its sockets.
  seLinuxType: spc_t
  # Mints a second for one pod. The issuer enforces it too.
  mintRate: 5000
  # Further environment variables, such as HTTPS_PROXY for external authorization servers.
  env: []
  resources:
    requests: {cpu: 20m, memory: 48Mi}
  nodeSelector: {}
  # A pod with a Lanyard volume cannot start on a node that has no node agent.
  tolerations:
    - operator: Exists
  affinity: {}
  priorityClassName: system-node-critical
  podLabels: {}
  podAnnotations: {}

server:
  # Flags for every server, such as --namespace-rate=5000. A server is placed by its own spec.podTemplate.
  args: []
  # Environment variables for every server, such as HTTPS_PROXY for fetching other issuers' keys.
  env: []

criticalPodQuota:
  # A ResourceQuota that lets the release's namespace use system-node-critical, as GKE requires.
  enabled: true

# Every role serves /metrics on port 8081. The first two need the Prometheus operator's CRDs.
monitoring:
  # It comes with a PodMonitor for the proxies of injected pods, in every namespace.
  serviceMonitor:
    enabled: false
    interval: 30s
    # Whatever your Prometheus selects by.
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
    # Names of alerts to leave out.
    without: []
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

tracing:
  # An OTLP collector's gRPC port, such as http://collector.monitoring.svc:4317. Empty turns tracing off.
  endpoint: ""
  # The share of requests to trace, of those whose caller has not decided.
  sampleRatio: 0.01

# Each list of peers adds to Lanyard's own pods, which can always reach the issuer and the servers.
networkPolicy:
  enabled: false
  issuerFrom:
    - namespaceSelector: {}
  serverFrom:
    - namespaceSelector: {}
  metricsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  # If there are any, Lanyard's pods can reach only DNS, each other and these. One must be for the API server.
  egress: []

# The object named "default" of each cluster-scoped kind. Set create to false to manage it yourself.
defaults:
  authorizationServer:
    create: true
    spec: {}
  instanceIssuer:
    create: true
    spec: {}
  clientAttester:
    create: true
    spec: {}
