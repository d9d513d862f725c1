# A user's work goes from a planner to a worker, a tool server and an API. docs/concepts/delegation.md follows it.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: corp
      issuer: https://login.example.com
      subjectProfile: user
      audiences:   # the provider knows the planner as planner-app
        - {value: planner-app, clients: [{namespace: agents, name: planner}]}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: planner, namespace: agents}
spec: {workload: {serviceAccounts: [planner]}}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: worker, namespace: agents}
spec:
  workload: {serviceAccounts: [worker]}
  grantTypes: [token_exchange, refresh_token]
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: tools, namespace: agents}
spec: {workload: {serviceAccounts: [tools]}}
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: tools, namespace: agents}
spec:
  resource: https://tools.agents.svc
  servedBy: [tools]
  scopes: [tools.call]
  downstream:
    - resource: shop/orders
      byScope: {tools.call: [orders.read]}
  access:
    - clients: [{name: planner}, {name: worker}]
      as: [Delegate]
      renewableFor: 8h
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec:
  resource: https://orders.shop.svc
  scopes: [orders.read, orders.write]
  access:
    - clients: [{namespace: agents, name: tools}]
      scopes: [orders.read]
      as: [Delegate]
      renewableFor: 8h
---
apiVersion: v1
kind: Pod
metadata: {name: planner, namespace: agents}
spec:
  serviceAccountName: planner
  containers: [{name: app, image: planner, volumeMounts: [{name: lanyard, mountPath: /var/run/lanyard}]}]
  volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]
---
apiVersion: v1
kind: Pod
metadata: {name: worker, namespace: agents}
spec:
  serviceAccountName: worker
  containers: [{name: app, image: worker, volumeMounts: [{name: lanyard, mountPath: /var/run/lanyard}]}]
  volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]
---
apiVersion: v1
kind: Pod
metadata: {name: tools, namespace: agents}
spec:
  serviceAccountName: tools
  containers: [{name: app, image: tools, volumeMounts: [{name: lanyard, mountPath: /var/run/lanyard}]}]
  volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]
