# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: cognito
      issuer: https://cognito-idp.REGION.amazonaws.com/POOL_ID
      subjectProfile: user
      claims: ["cognito:groups"]
      scopeMapping: {orders/read: [orders.read]}
      audiences: [{value: APP_ID, clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [email], secretRef: {name: cognito}}
