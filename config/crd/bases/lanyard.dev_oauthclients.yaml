---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: oauthclients.lanyard.dev
spec:
  group: lanyard.dev
  names:
    categories:
    - lanyard
    kind: OAuthClient
    listKind: OAuthClientList
    plural: oauthclients
    singular: oauthclient
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.authorizationServer
      name: Server
      type: string
    - jsonPath: .status.clientID
      name: Client ID
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: OAuthClient is an OAuth client. With a workload, each pod that
          it selects is one of its instances.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: spec is what its author declares.
            properties:
              attesters:
                description: |-
                  attesters may attest its instances' keys. The default is the ClientAttester "default" with a workload and an
                  attest_ method, and otherwise none. Beside another method, an attestation is required as a further signal.
                items:
                  description: AttesterRef names a ClientAttester.
                  properties:
                    name:
                      description: name of the ClientAttester.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              authMethod:
                description: |-
                  authMethod is how it authenticates. The default is client_instance_assertion, and private_key_jwt at an external
                  server. A client with a secret gets no published document. client_instance_assertion needs workload or
                  instanceIssuers, private_key_jwt needs keys or workload, and the attest_ methods need workload or attesters.
                  self_signed_tls_client_auth needs keys, tls_client_auth needs the server's mtls.clientCAs, and none needs
                  redirectURIs. For client_secret_basic, form-encode the client ID in the header.
                enum:
                - client_instance_assertion
                - private_key_jwt
                - attest_jwt_client_auth
                - attest_jwt_client_auth_dpop
                - tls_client_auth
                - self_signed_tls_client_auth
                - spiffe_jwt
                - spiffe_x509
                - client_secret_basic
                - client_secret_post
                - none
                type: string
              authorizationServer:
                default: default
                description: authorizationServer names the AuthorizationServer that
                  this client gets tokens from.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              displayName:
                description: displayName is the client_name in its document.
                maxLength: 128
                type: string
              grantTypes:
                default:
                - client_credentials
                - token_exchange
                description: |-
                  grantTypes are the grants that it may use. It gets refresh tokens only with refresh_token here. A public client that
                  sends no DPoP proof gets a new refresh token at each use. Using the old one again within 10 seconds gives the same
                  successor; later, or once that successor has been used, it ends the delegation.
                items:
                  description: GrantType is the short name of an OAuth grant type.
                  enum:
                  - client_credentials
                  - token_exchange
                  - authorization_code
                  - refresh_token
                  - jwt_bearer
                  type: string
                maxItems: 8
                minItems: 1
                type: array
                x-kubernetes-list-type: set
              instanceIssuers:
                description: |-
                  instanceIssuers may vouch for its instances. The default is the InstanceIssuer "default" with a workload, and
                  none without. A client that has any must present an instance assertion.
                items:
                  description: InstanceIssuerRef names an InstanceIssuer that a client
                    trusts.
                  properties:
                    name:
                      description: name of the InstanceIssuer.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                    spiffeID:
                      description: |-
                        spiffeID says which subjects of an external issuer are this client's instances. It is required if that issuer's
                        subjectSyntax is spiffe. "spiffe://example.com/*" takes a whole trust domain.
                      maxLength: 2048
                      pattern: ^spiffe://[a-z0-9._-]+(/[A-Za-z0-9._-]+)*(/\*)?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 16
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              keys:
                description: |-
                  keys are its public keys, for private_key_jwt and self_signed_tls_client_auth. If a private_key_jwt client with a
                  workload leaves them out, Lanyard keeps a key for it that no pod sees. A jwksURI must have a public address, so give
                  keys inside the cluster as jwks. Signatures may be EdDSA, or of the ES, RS and PS families.
                properties:
                  caBundle:
                    description: caBundle replaces the system's certificate authorities
                      for the fetch.
                    maxLength: 262144
                    type: string
                  jwks:
                    description: jwks is a JSON Web Key Set of public keys, as a JSON
                      string.
                    maxLength: 262144
                    minLength: 1
                    type: string
                  jwksURI:
                    description: |-
                      jwksURI is the URL of a JSON Web Key Set. It is cached as its Cache-Control says, from a minute to an hour, and
                      serves an hour longer while its host is down. An unknown kid fetches it again, at most every 10 seconds. A tenant's
                      URL may redirect only within its origin.
                    maxLength: 2048
                    pattern: ^https://[^\s/?#@]+([/?][^\s#]*)?$
                    type: string
                  spiffeBundleEndpoint:
                    description: spiffeBundleEndpoint is the URL of a SPIFFE bundle
                      endpoint with the https_web profile.
                    maxLength: 2048
                    pattern: ^https://[^\s/?#@]+([/?][^\s#]*)?$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: set exactly one of jwks, jwksURI and spiffeBundleEndpoint
                  rule: '[has(self.jwks), has(self.jwksURI), has(self.spiffeBundleEndpoint)].exists_one(x,
                    x)'
                - message: caBundle applies only to keys that are fetched
                  rule: '!(has(self.jwks) && has(self.caBundle))'
              profiles:
                default:
                - service
                description: |-
                  profiles is its client_profile. The server's clientProfiles says which are allowed. A public client is no
                  service, so there that value is left out, and it cannot be a web_app.
                items:
                  description: |-
                    Profile is one entity profile: a registered one such as service or ai_agent, or a private one that begins with
                    its owner's name, such as com.example.robot or example_robot. Letter case is ignored.
                  maxLength: 128
                  pattern: ^[A-Za-z0-9._-]+$
                  type: string
                maxItems: 16
                minItems: 1
                type: array
                x-kubernetes-list-type: set
              redirectURIs:
                description: |-
                  redirectURIs are where a user's browser may bring a code, for authorization_code. Each is https, http on
                  loopback (where any port matches), or has a private scheme such as com.example.app.
                items:
                  maxLength: 2048
                  type: string
                maxItems: 16
                minItems: 1
                type: array
                x-kubernetes-list-type: set
              secretHash:
                description: secretHash is the hash of its secret, as "lanyard secret"
                  prints it.
                maxLength: 71
                pattern: ^sha256:[0-9a-f]{64}$
                type: string
              spiffe:
                description: spiffe names its SVIDs, for spiffe_jwt and spiffe_x509.
                properties:
                  id:
                    description: id is the SPIFFE ID of the SVIDs.
                    maxLength: 2048
                    pattern: ^spiffe://[a-z0-9._-]+(/[A-Za-z0-9._-]+)*(/\*)?$
                    type: string
                  instanceIssuer:
                    description: instanceIssuer names the external InstanceIssuer
                      whose bundle verifies them.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - id
                - instanceIssuer
                type: object
              tlsClient:
                description: tlsClient names its certificate, for tls_client_auth.
                properties:
                  dnsName:
                    description: dnsName is one of its DNS names.
                    maxLength: 253
                    minLength: 1
                    type: string
                  subjectDN:
                    description: subjectDN is its subject, in the form of RFC 4514.
                    maxLength: 1024
                    minLength: 1
                    type: string
                  uri:
                    description: uri is one of its URI names.
                    maxLength: 2048
                    minLength: 1
                    type: string
                type: object
                x-kubernetes-validations:
                - message: set exactly one of subjectDN, dnsName and uri
                  rule: '[has(self.subjectDN), has(self.dnsName), has(self.uri)].exists_one(x,
                    x)'
              workload:
                description: workload says which pods of this namespace are its instances.
                properties:
                  ownKeys:
                    description: |-
                      ownKeys lets a pod have a key or certificate of its own bound, and lets a sidecar stand in for the node
                      agent. Such a key can be copied out of the pod, and Lanyard cannot stop it from signing.
                    type: boolean
                  podSelector:
                    description: podSelector matches the pods' labels. Whoever may
                      label pods here can then make them instances.
                    properties:
                      matchExpressions:
                        description: matchExpressions is a list of label selector
                          requirements. The requirements are ANDed.
                        items:
                          description: |-
                            A label selector requirement is a selector that contains values, a key, and an operator that
                            relates the key and values.
                          properties:
                            key:
                              description: key is the label key that the selector
                                applies to.
                              type: string
                            operator:
                              description: |-
                                operator represents a key's relationship to a set of values.
                                Valid operators are In, NotIn, Exists and DoesNotExist.
                              type: string
                            values:
                              description: |-
                                values is an array of string values. If the operator is In or NotIn,
                                the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                the values array must be empty. This array is replaced during a strategic
                                merge patch.
                              items:
                                type: string
                              type: array
                              x-kubernetes-list-type: atomic
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                        x-kubernetes-list-type: atomic
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: |-
                          matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                          map is equivalent to an element of matchExpressions, whose key field is "key", the
                          operator is "In", and the values array contains only "value". The requirements are ANDed.
                        type: object
                    type: object
                    x-kubernetes-map-type: atomic
                  serviceAccounts:
                    description: serviceAccounts are those that the pods may run as.
                    items:
                      description: ObjectName is the name of a Kubernetes object.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                    maxItems: 64
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: set
                type: object
                x-kubernetes-validations:
                - message: set serviceAccounts, podSelector or both
                  rule: has(self.serviceAccounts) || has(self.podSelector)
            type: object
            x-kubernetes-validations:
            - message: 'secretHash goes with the client_secret_ methods, and they
                need it: ''lanyard secret'' makes one'
              rule: has(self.secretHash) == self.?authMethod.orValue('client_instance_assertion').startsWith('client_secret_')
            - message: tlsClient goes with authMethod tls_client_auth, and that needs
                it
              rule: has(self.tlsClient) == (self.?authMethod.orValue('client_instance_assertion')
                == 'tls_client_auth')
            - message: spiffe goes with the spiffe_ methods, and they need it
              rule: has(self.spiffe) == self.?authMethod.orValue('client_instance_assertion').startsWith('spiffe_')
            - message: a client's keys come from jwks or jwksURI; for SPIFFE, use
                the spiffe field
              rule: '!has(self.keys) || !has(self.keys.spiffeBundleEndpoint)'
          status:
            default:
              observedGeneration: -1
            description: status is what the operator last saw.
            properties:
              clientID:
                description: 'clientID is its client ID: the URL of its document,
                  unless an external server knows it by another.'
                type: string
              conditions:
                description: conditions are Ready and, while they are true, Reconciling,
                  Stalled and Warning.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              document:
                description: document is its RFC 7591 metadata, as JSON.
                type: string
              guardedPaths:
                description: |-
                  guardedPaths are the paths at which it serves, or once served, a ProtectedResource below another. They stay closed
                  once their resource is gone, even if the one above is deleted and created again.
                items:
                  maxLength: 8192
                  type: string
                maxItems: 4096
                type: array
                x-kubernetes-list-type: atomic
              jwks:
                description: jwks holds the public keys that Lanyard keeps for it,
                  as JSON.
                type: string
              keyReplacements:
                description: |-
                  keyReplacements counts the times that all its keys were replaced at once, as compromised or lost. Each ends every
                  token that rested on them.
                format: int64
                type: integer
              observedGeneration:
                description: observedGeneration is the generation that this status
                  describes, or -1 before the operator has seen the object.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
