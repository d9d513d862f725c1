# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: okta
      issuer: https://ORG.okta.com/oauth2/default
      subjectProfile: user
      when: "!has(claims.uid) || claims.uid == claims.sub"
      audiences: [{value: "api://default", clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [profile], secretRef: {name: okta}}
