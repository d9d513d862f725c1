apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: checkout, namespace: shop}
spec:
  workload:
    serviceAccounts: [checkout]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec:
  resource: https://orders.shop.svc
  scopes: [orders.read, orders.write]
  access:
    - clients: [{name: checkout}]
      scopes: [orders.read]
---
apiVersion: v1
kind: Pod
metadata: {name: checkout, namespace: shop}
spec:
  serviceAccountName: checkout
  containers:
    - name: app
      image: localhost/checkout:dev
      volumeMounts: [{name: lanyard, mountPath: /var/run/lanyard, readOnly: true}]
  volumes:
    - name: lanyard
      csi: {driver: lanyard.dev, readOnly: true}
