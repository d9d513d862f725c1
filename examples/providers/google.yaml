# Replace the names in capitals. docs/guides/providers.md says what to set up at the provider.
# A mobile app's ID token has the app in azp and its backend in aud. List both in audiences, and send a nonce.
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: google
      issuer: https://accounts.google.com
      subjectPrefix: "google:"
      subjectProfile: user
      when: claims.?hd.orValue('') == 'DOMAIN'
      audiences: [{value: APP_ID, clients: [{namespace: shop, name: gateway}]}]
      login: {clientID: LOGIN_ID, scopes: [email], secretRef: {name: google}}
    - name: google-short
      issuer: accounts.google.com
      keys: {jwksURI: https://www.googleapis.com/oauth2/v3/certs}
      subjectPrefix: "google:"
      subjectProfile: user
      when: claims.?hd.orValue('') == 'DOMAIN'
      audiences: [{value: APP_ID, clients: [{namespace: shop, name: gateway}]}]
