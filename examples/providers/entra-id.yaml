# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: entra
      issuer: https://login.microsoftonline.com/TENANT_ID/v2.0
      subjectClaim: oid
      subjectPrefix: "entra:"
      subjectProfile: user
      claims: [roles]
      scopeMapping: {access_as_user: [orders.read]}
      audiences: [{value: APP_ID, clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [profile], secretRef: {name: entra}}
    - name: entra-v1
      issuer: https://sts.windows.net/TENANT_ID/
      subjectClaim: oid
      subjectPrefix: "entra:"
      subjectProfile: user
      claims: [roles]
      scopeMapping: {access_as_user: [orders.read]}
      audiences:
        - {value: APP_ID, clients: [{namespace: shop, name: gateway}]}
        - {value: "api://APP_ID", clients: [{namespace: shop, name: gateway}]}
