# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: auth0
      issuer: https://TENANT.auth0.com/
      subjectProfile: user
      scopeMapping: {"read:orders": [orders.read]}
      audiences: [{value: API_IDENTIFIER, clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [profile], secretRef: {name: auth0}}
