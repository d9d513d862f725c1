# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: dex
      issuer: https://HOST/dex
      subjectProfile: user
      claims: [groups]
      audiences: [{value: APP_ID, clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [email, groups], secretRef: {name: dex}}
