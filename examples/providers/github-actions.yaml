# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: github
      issuer: https://token.actions.githubusercontent.com
      subjectProfile: service
      when: claims.repository_owner_id == 'OWNER_ID' && claims.ref == 'refs/heads/main'
      claims: [repository]
      audiences: [{value: AUDIENCE, clients: [{namespace: shop, name: gateway}]}]
