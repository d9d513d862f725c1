# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: keycloak
      issuer: https://HOST/realms/REALM
      subjectProfile: user
      when: "!has(claims.client_id)"
      audiences: [{value: MAPPED_AUDIENCE, clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [profile], secretRef: {name: keycloak}}
