---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: authorizationservers.lanyard.dev
spec:
  group: lanyard.dev
  names:
    categories:
    - lanyard
    kind: AuthorizationServer
    listKind: AuthorizationServerList
    plural: authorizationservers
    singular: authorizationserver
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.issuer
      name: Issuer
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
        description: AuthorizationServer issues access tokens. The operator runs it,
          unless it is external.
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
            default: {}
            description: spec is what the administrator declares.
            properties:
              accessTokenLifetime:
                default: 5m
                description: accessTokenLifetime is from 10s to 24h. It is also how
                  long a token outlives a change of access rules.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be from 10s to 24h
                  rule: duration(self) >= duration('10s') && duration(self) <= duration('24h')
              clientProfiles:
                description: clientProfiles are those that an OAuthClient may declare.
                  The default is the registered client profiles.
                items:
                  description: |-
                    Profile is one entity profile: a registered one such as service or ai_agent, or a private one that begins with
                    its owner's name, such as com.example.robot or example_robot. Letter case is ignored.
                  maxLength: 128
                  pattern: ^[A-Za-z0-9._-]+$
                  type: string
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-list-type: set
              external:
                description: external marks a server that somebody else runs.
                properties:
                  caBundle:
                    description: caBundle replaces the system's certificate authorities
                      for calls to it. It may have up to 32 KiB.
                    maxLength: 262144
                    type: string
                  clientAssertionAudience:
                    description: |-
                      clientAssertionAudience is the aud of client assertions, for a server that wants the URL of its token endpoint
                      there. It must be on the origin of the issuer, which is the default.
                    maxLength: 2048
                    pattern: ^https://[^\s/?#@]+([/?][^\s#]*)?$
                    type: string
                  clientIDTemplate:
                    description: |-
                      clientIDTemplate makes the ID by which it knows an OAuthClient, such as "{namespace}.{name}". It has each of the
                      two once, and between them a character that no namespace can have. The default is the URL of the client's
                      published document.
                    maxLength: 512
                    pattern: ^[\x21-\x7E]+$
                    type: string
                  clientIDs:
                    additionalProperties:
                      description: 'ExternalClientID is a client ID at an external
                        server: printable ASCII with no spaces.'
                      maxLength: 512
                      pattern: ^[\x21-\x7E]+$
                      type: string
                    description: clientIDs holds exceptions to that, by "<namespace>/<name>".
                      No two clients may have the same ID.
                    maxProperties: 1024
                    type: object
                  clientKeyAlgorithm:
                    description: |-
                      clientKeyAlgorithm is that of the keys that Lanyard makes for this server's clients. The default is ES256; Auth0
                      needs RS256. A change takes effect after ten minutes.
                    enum:
                    - ES256
                    - ES384
                    - RS256
                    - PS256
                    - EdDSA
                    type: string
                  resourceParameter:
                    default: resource
                    description: resourceParameter is the parameter in which it is
                      told the resource that a token is for.
                    enum:
                    - resource
                    - audience
                    - none
                    type: string
                type: object
              foreignClients:
                description: foreignClients admits clients that have no OAuthClient.
                  The default is none.
                properties:
                  metadataDocuments:
                    description: |-
                      metadataDocuments admits clients whose ID is the URL of their document. The longest prefix applies. A document's URL
                      may not redirect.
                    items:
                      description: MetadataDocuments admits the clients whose IDs
                        lie within a prefix.
                      properties:
                        allowPrivateAddresses:
                          description: allowPrivateAddresses lets its URLs lead to
                            loopback and private networks. Link-local addresses stay
                            refused.
                          type: boolean
                        attesters:
                          description: |-
                            attesters are the external ClientAttesters that may vouch for such a client. Without any, it cannot use the
                            attest_ methods. Beside another method, an attestation is verified if it is sent.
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
                        caBundle:
                          description: caBundle replaces the system's certificate
                            authorities for fetching its URLs.
                          maxLength: 262144
                          type: string
                        issuers:
                          description: |-
                            issuers are further instance issuers that it may list, beyond InstanceIssuers and those on the origin of its
                            client ID or of their own key URL.
                          items:
                            maxLength: 2048
                            type: string
                          maxItems: 64
                          type: array
                          x-kubernetes-list-type: set
                        prefix:
                          description: prefix matches on whole hosts and path segments.
                          maxLength: 2048
                          pattern: ^https://[^\s/?#@]+(/[^\s?#]*)?$
                          type: string
                        profiles:
                          description: profiles are those that such a client and its
                            instance issuers may claim. The default is none.
                          items:
                            description: |-
                              Profile is one entity profile: a registered one such as service or ai_agent, or a private one that begins with
                              its owner's name, such as com.example.robot or example_robot. Letter case is ignored.
                            maxLength: 128
                            pattern: ^[A-Za-z0-9._-]+$
                            type: string
                          maxItems: 64
                          type: array
                          x-kubernetes-list-type: set
                        redirectSchemes:
                          description: |-
                            redirectSchemes are further schemes that its redirect URIs may have, such as vscode. Without them a redirect URI
                            is https, http on loopback, or has a scheme with a dot. Any program on a device can claim such a scheme.
                          items:
                            maxLength: 64
                            pattern: ^[a-z][-+a-z0-9]*$
                            type: string
                          maxItems: 32
                          type: array
                          x-kubernetes-list-type: set
                        requireEndorsement:
                          description: |-
                            requireEndorsement accepts one of attesters only for a client whose document lists it in client_attesters, with its
                            issuer and jwksURI. A document can never add an attester. Requests then need client_id, and attestations need iss
                            and kid. An OAuthClient's own document endorses each of its attesters that has an issuer and a key URL.
                          type: boolean
                      required:
                      - prefix
                      type: object
                    maxItems: 64
                    type: array
                    x-kubernetes-list-map-keys:
                    - prefix
                    x-kubernetes-list-type: map
                  registration:
                    description: |-
                      registration turns on dynamic client registration (RFC 7591). A grant type or redirect URI that cannot be used here
                      is dropped, and the rest still works. A registration cannot be changed or deleted: take the client out of the access
                      rules instead.
                    properties:
                      allowPrivateAddresses:
                        description: allowPrivateAddresses lets its URLs lead to loopback
                          and private networks. Link-local addresses stay refused.
                        type: boolean
                      attesters:
                        description: |-
                          attesters are the external ClientAttesters that may vouch for such a client. Without any, it cannot use the
                          attest_ methods. Beside another method, an attestation is verified if it is sent.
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
                      caBundle:
                        description: caBundle replaces the system's certificate authorities
                          for fetching its URLs.
                        maxLength: 262144
                        type: string
                      issuers:
                        description: |-
                          issuers are further instance issuers that it may list, beyond InstanceIssuers and those on the origin of its
                          client ID or of their own key URL.
                        items:
                          maxLength: 2048
                          type: string
                        maxItems: 64
                        type: array
                        x-kubernetes-list-type: set
                      open:
                        description: |-
                          open lets anybody register a public client with no token, as MCP clients do. Such a client can only act for a person
                          who consents, and an access rule for "lanyard-client-*" matches it. Nothing is stored for it. It gets the code
                          grant, whatever it asked for, and an ID that begins with "lanyard-client-open.". Removing open, or rotating the
                          server's keys as compromised, ends all such clients.
                        properties:
                          lifetime:
                            default: 2160h
                            description: |-
                              lifetime is how long such a registration lasts, from 1h to 8760h. Its delegations end with it, and the client
                              must register again. A change applies to earlier registrations too.
                            maxLength: 32
                            type: string
                            x-kubernetes-validations:
                            - message: must be from 1h to 8760h
                              rule: duration(self) >= duration('1h') && duration(self)
                                <= duration('8760h')
                        type: object
                      profiles:
                        description: profiles are those that such a client and its
                          instance issuers may claim. The default is none.
                        items:
                          description: |-
                            Profile is one entity profile: a registered one such as service or ai_agent, or a private one that begins with
                            its owner's name, such as com.example.robot or example_robot. Letter case is ignored.
                          maxLength: 128
                          pattern: ^[A-Za-z0-9._-]+$
                          type: string
                        maxItems: 64
                        type: array
                        x-kubernetes-list-type: set
                      redirectSchemes:
                        description: |-
                          redirectSchemes are further schemes that its redirect URIs may have, such as vscode. Without them a redirect URI
                          is https, http on loopback, or has a scheme with a dot. Any program on a device can claim such a scheme.
                        items:
                          maxLength: 64
                          pattern: ^[a-z][-+a-z0-9]*$
                          type: string
                        maxItems: 32
                        type: array
                        x-kubernetes-list-type: set
                      secretRef:
                        description: secretRef names a Secret whose key initialAccessToken
                          holds the token that lets any kind of client register.
                        properties:
                          name:
                            description: name of the Secret.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                        required:
                        - name
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: set secretRef, open or both
                      rule: has(self.secretRef) || has(self.open)
                type: object
              issuer:
                description: issuer is its issuer identifier. The default is the URL
                  of its Service. Changing it ends every token.
                maxLength: 2048
                pattern: ^https://[^\s/?#@]+(/[^\s?#]*)?$
                type: string
              maxDelegationDepth:
                default: 5
                description: maxDelegationDepth is the most actors that a token may
                  name.
                format: int32
                maximum: 10
                minimum: 1
                type: integer
              mtls:
                description: mtls configures the listener that asks for client certificates.
                  That listener is always on.
                properties:
                  clientCAs:
                    description: clientCAs are the authorities of tls_client_auth
                      certificates. Without them that method is off.
                    maxLength: 262144
                    type: string
                  url:
                    description: url is where clients reach it. The default is port
                      9443 of the Service. TLS must end at the server itself.
                    maxLength: 2048
                    pattern: ^https://[^\s/?#@]+(/[^\s?#]*)?$
                    type: string
                type: object
              namespaceSelector:
                description: namespaceSelector says which namespaces may use it. The
                  default is every namespace.
                properties:
                  matchExpressions:
                    description: matchExpressions is a list of label selector requirements.
                      The requirements are ANDed.
                    items:
                      description: |-
                        A label selector requirement is a selector that contains values, a key, and an operator that
                        relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies
                            to.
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
              oidc:
                description: oidc lets pods have ordinary OIDC tokens, for clouds
                  and Vault. The default is none.
                properties:
                  audiences:
                    description: audiences say who may have a token for which aud.
                      Entries with the same value add up.
                    items:
                      description: OIDCAudience allows the instances of some clients
                        tokens for one audience.
                      properties:
                        as:
                          default:
                          - Self
                          description: 'as says for whom they may ask: Self, or another
                            subject as its Delegate.'
                          items:
                            description: Role is how a caller relates to the subject
                              of a token.
                            enum:
                            - Self
                            - Delegate
                            - Impersonate
                            type: string
                          maxItems: 2
                          minItems: 1
                          type: array
                          x-kubernetes-list-type: set
                        clients:
                          description: clients are the OAuthClients that it applies
                            to. Each entry needs a namespace or a namespaceSelector.
                          items:
                            description: 'ClientMatch picks OAuth clients: one by
                              name, all those of some namespaces, or foreign ones
                              by client ID.'
                            properties:
                              clientID:
                                description: |-
                                  clientID matches a foreign client, which has no OAuthClient. If it ends in "/*", it matches every ID below it.
                                  "lanyard-client-*" matches every registered client.
                                maxLength: 2048
                                pattern: ^([^\s*]+(/\*)?|lanyard-client-\*)$
                                type: string
                              name:
                                description: name of an OAuthClient. Left out, every
                                  OAuthClient of the namespace matches.
                                maxLength: 253
                                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                                type: string
                              namespace:
                                description: namespace of the OAuthClient. In a ProtectedResource,
                                  the default is its own.
                                maxLength: 63
                                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                type: string
                              namespaceSelector:
                                description: namespaceSelector matches every OAuthClient
                                  of the namespaces that it selects.
                                properties:
                                  matchExpressions:
                                    description: matchExpressions is a list of label
                                      selector requirements. The requirements are
                                      ANDed.
                                    items:
                                      description: |-
                                        A label selector requirement is a selector that contains values, a key, and an operator that
                                        relates the key and values.
                                      properties:
                                        key:
                                          description: key is the label key that the
                                            selector applies to.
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
                            type: object
                            x-kubernetes-validations:
                            - message: set name, namespace, both of them, namespaceSelector
                                alone or clientID alone
                              rule: '[has(self.name) || has(self.__namespace__), has(self.namespaceSelector),
                                has(self.clientID)].exists_one(x, x)'
                          maxItems: 64
                          minItems: 1
                          type: array
                          x-kubernetes-list-type: atomic
                        from:
                          description: |-
                            from says which subject tokens are enough, since an OIDC token has no scope. Without it the only one is a trusted
                            issuer's token with no limit of scope, such as an ID token. Such a token is always enough. The OIDC token expires no
                            later than the subject token.
                          items:
                            description: OIDCSource admits the subject tokens for
                              one resource that have one of some scopes.
                            properties:
                              resource:
                                description: 'resource is the token''s aud: the spec.resource
                                  of a ProtectedResource that the client serves.'
                                maxLength: 2048
                                pattern: ^https?://[^\s/?#@]+(/[^\s?#]*)?$
                                type: string
                              scopes:
                                description: scopes are those of which the token needs
                                  one. A trusted issuer's token with one of them is
                                  admitted too.
                                items:
                                  description: Scope is one OAuth scope value (RFC
                                    6749, section 3.3).
                                  maxLength: 256
                                  pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                                  type: string
                                maxItems: 32
                                minItems: 1
                                type: array
                                x-kubernetes-list-type: set
                              via:
                                description: |-
                                  via lists, by spec.resource, those that the delegation may have come downstream through. The default is none,
                                  since the owner of each decides which scopes its tokens become.
                                items:
                                  description: ResourceURL is an absolute http or
                                    https URL with no user, query or fragment.
                                  maxLength: 2048
                                  pattern: ^https?://[^\s/?#@]+(/[^\s?#]*)?$
                                  type: string
                                maxItems: 16
                                type: array
                                x-kubernetes-list-type: set
                            required:
                            - resource
                            - scopes
                            type: object
                          maxItems: 16
                          minItems: 1
                          type: array
                          x-kubernetes-list-type: atomic
                        renewableFor:
                          description: |-
                            renewableFor admits a delegation after its first subject token has expired, until this long after it began,
                            from 1s to 720h.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be from 1s to 720h
                            rule: duration(self) >= duration('1s') && duration(self)
                              <= duration('720h')
                        subjects:
                          description: subjects are the workloads that the clients
                            may act for, beyond those that could have this audience
                            as Self.
                          items:
                            description: 'ClientMatch picks OAuth clients: one by
                              name, all those of some namespaces, or foreign ones
                              by client ID.'
                            properties:
                              clientID:
                                description: |-
                                  clientID matches a foreign client, which has no OAuthClient. If it ends in "/*", it matches every ID below it.
                                  "lanyard-client-*" matches every registered client.
                                maxLength: 2048
                                pattern: ^([^\s*]+(/\*)?|lanyard-client-\*)$
                                type: string
                              name:
                                description: name of an OAuthClient. Left out, every
                                  OAuthClient of the namespace matches.
                                maxLength: 253
                                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                                type: string
                              namespace:
                                description: namespace of the OAuthClient. In a ProtectedResource,
                                  the default is its own.
                                maxLength: 63
                                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                type: string
                              namespaceSelector:
                                description: namespaceSelector matches every OAuthClient
                                  of the namespaces that it selects.
                                properties:
                                  matchExpressions:
                                    description: matchExpressions is a list of label
                                      selector requirements. The requirements are
                                      ANDed.
                                    items:
                                      description: |-
                                        A label selector requirement is a selector that contains values, a key, and an operator that
                                        relates the key and values.
                                      properties:
                                        key:
                                          description: key is the label key that the
                                            selector applies to.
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
                            type: object
                            x-kubernetes-validations:
                            - message: set name, namespace, both of them, namespaceSelector
                                alone or clientID alone
                              rule: '[has(self.name) || has(self.__namespace__), has(self.namespaceSelector),
                                has(self.clientID)].exists_one(x, x)'
                          maxItems: 64
                          minItems: 1
                          type: array
                          x-kubernetes-list-type: atomic
                        value:
                          description: value is the aud, such as sts.amazonaws.com.
                          maxLength: 255
                          pattern: ^[\x21-\x2B\x2D-\x7E]+$
                          type: string
                      required:
                      - clients
                      - value
                      type: object
                      x-kubernetes-validations:
                      - message: as takes Self and Delegate
                        rule: '!(''Impersonate'' in self.__as__)'
                      - message: subjects, from and renewableFor need Delegate in
                          as
                        rule: '!(has(self.subjects) || has(self.from) || has(self.renewableFor))
                          || ''Delegate'' in self.__as__'
                    maxItems: 128
                    type: array
                    x-kubernetes-list-type: atomic
                  issuer:
                    description: |-
                      issuer is their iss, below which the outside world finds discovery and keys. The default is /oidc below the
                      server's own issuer. For any other, publish there what "lanyard oidc-documents" writes.
                    maxLength: 2048
                    pattern: ^https://[^\s/?#@]+(/[^\s?#]*)?$
                    type: string
                    x-kubernetes-validations:
                    - message: leave out the final slash
                      rule: '!self.endsWith(''/'')'
                    - message: AWS takes an issuer of at most 255 characters
                      rule: self.size() <= 255
                  rotationPeriod:
                    default: 2160h
                    description: |-
                      rotationPeriod is how long each key signs, from 48h to 8760h. The next key is published one period ahead, so a
                      copy of the keys must be renewed at least twice in each period.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 48h to 8760h
                      rule: duration(self) >= duration('48h') && duration(self) <=
                        duration('8760h')
                  tokenLifetime:
                    default: 20m
                    description: |-
                      tokenLifetime is from 10s to 24h. Nothing ends a token sooner. Azure's SDKs keep a token file's contents for
                      10 minutes, and so need 16m or more.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 10s to 24h
                      rule: duration(self) >= duration('10s') && duration(self) <=
                        duration('24h')
                type: object
              podTemplate:
                description: podTemplate adjusts its pods.
                properties:
                  affinity:
                    description: affinity is that of the pods.
                    properties:
                      nodeAffinity:
                        description: Describes node affinity scheduling rules for
                          the pod.
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: |-
                              The scheduler will prefer to schedule pods to nodes that satisfy
                              the affinity expressions specified by this field, but it may choose
                              a node that violates one or more of the expressions. The node that is
                              most preferred is the one with the greatest sum of weights, i.e.
                              for each node that meets all of the scheduling requirements (resource
                              request, requiredDuringScheduling affinity expressions, etc.),
                              compute a sum by iterating through the elements of this field and adding
                              "weight" to the sum if the node matches the corresponding matchExpressions; the
                              node(s) with the highest sum are the most preferred.
                            items:
                              description: |-
                                An empty preferred scheduling term matches all objects with implicit weight 0
                                (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                              properties:
                                preference:
                                  description: A node selector term, associated with
                                    the corresponding weight.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements
                                        by node's labels.
                                      items:
                                        description: |-
                                          A node selector requirement is a selector that contains values, a key, and an operator
                                          that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector
                                              applies to.
                                            type: string
                                          operator:
                                            description: |-
                                              Represents a key's relationship to a set of values.
                                              Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: |-
                                              An array of string values. If the operator is In or NotIn,
                                              the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                              the values array must be empty. If the operator is Gt or Lt, the values
                                              array must have a single element, which will be interpreted as an integer.
                                              This array is replaced during a strategic merge patch.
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
                                    matchFields:
                                      description: A list of node selector requirements
                                        by node's fields.
                                      items:
                                        description: |-
                                          A node selector requirement is a selector that contains values, a key, and an operator
                                          that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector
                                              applies to.
                                            type: string
                                          operator:
                                            description: |-
                                              Represents a key's relationship to a set of values.
                                              Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: |-
                                              An array of string values. If the operator is In or NotIn,
                                              the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                              the values array must be empty. If the operator is Gt or Lt, the values
                                              array must have a single element, which will be interpreted as an integer.
                                              This array is replaced during a strategic merge patch.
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
                                  type: object
                                  x-kubernetes-map-type: atomic
                                weight:
                                  description: Weight associated with matching the
                                    corresponding nodeSelectorTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                            x-kubernetes-list-type: atomic
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: |-
                              If the affinity requirements specified by this field are not met at
                              scheduling time, the pod will not be scheduled onto the node.
                              If the affinity requirements specified by this field cease to be met
                              at some point during pod execution (e.g. due to an update), the system
                              may or may not try to eventually evict the pod from its node.
                            properties:
                              nodeSelectorTerms:
                                description: Required. A list of node selector terms.
                                  The terms are ORed.
                                items:
                                  description: |-
                                    A null or empty node selector term matches no objects. The requirements of
                                    them are ANDed.
                                    The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements
                                        by node's labels.
                                      items:
                                        description: |-
                                          A node selector requirement is a selector that contains values, a key, and an operator
                                          that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector
                                              applies to.
                                            type: string
                                          operator:
                                            description: |-
                                              Represents a key's relationship to a set of values.
                                              Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: |-
                                              An array of string values. If the operator is In or NotIn,
                                              the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                              the values array must be empty. If the operator is Gt or Lt, the values
                                              array must have a single element, which will be interpreted as an integer.
                                              This array is replaced during a strategic merge patch.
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
                                    matchFields:
                                      description: A list of node selector requirements
                                        by node's fields.
                                      items:
                                        description: |-
                                          A node selector requirement is a selector that contains values, a key, and an operator
                                          that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector
                                              applies to.
                                            type: string
                                          operator:
                                            description: |-
                                              Represents a key's relationship to a set of values.
                                              Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: |-
                                              An array of string values. If the operator is In or NotIn,
                                              the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                              the values array must be empty. If the operator is Gt or Lt, the values
                                              array must have a single element, which will be interpreted as an integer.
                                              This array is replaced during a strategic merge patch.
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
                                  type: object
                                  x-kubernetes-map-type: atomic
                                type: array
                                x-kubernetes-list-type: atomic
                            required:
                            - nodeSelectorTerms
                            type: object
                            x-kubernetes-map-type: atomic
                        type: object
                      podAffinity:
                        description: Describes pod affinity scheduling rules (e.g.
                          co-locate this pod in the same node, zone, etc. as some
                          other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: |-
                              The scheduler will prefer to schedule pods to nodes that satisfy
                              the affinity expressions specified by this field, but it may choose
                              a node that violates one or more of the expressions. The node that is
                              most preferred is the one with the greatest sum of weights, i.e.
                              for each node that meets all of the scheduling requirements (resource
                              request, requiredDuringScheduling affinity expressions, etc.),
                              compute a sum by iterating through the elements of this field and adding
                              "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the
                              node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm
                                fields are added per-node to find the most preferred
                                node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated
                                    with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: |-
                                        A label query over a set of resources, in this case pods.
                                        If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list
                                            of label selector requirements. The requirements
                                            are ANDed.
                                          items:
                                            description: |-
                                              A label selector requirement is a selector that contains values, a key, and an operator that
                                              relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key
                                                  that the selector applies to.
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
                                    matchLabelKeys:
                                      description: |-
                                        MatchLabelKeys is a set of pod label keys to select which pods will
                                        be taken into consideration. The keys are used to lookup values from the
                                        incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)`
                                        to select the group of existing pods which pods will be taken into consideration
                                        for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                        pod labels will be ignored. The default value is empty.
                                        The same key is forbidden to exist in both matchLabelKeys and labelSelector.
                                        Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                      x-kubernetes-list-type: atomic
                                    mismatchLabelKeys:
                                      description: |-
                                        MismatchLabelKeys is a set of pod label keys to select which pods will
                                        be taken into consideration. The keys are used to lookup values from the
                                        incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)`
                                        to select the group of existing pods which pods will be taken into consideration
                                        for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                        pod labels will be ignored. The default value is empty.
                                        The same key is forbidden to exist in both mismatchLabelKeys and labelSelector.
                                        Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                      x-kubernetes-list-type: atomic
                                    namespaceSelector:
                                      description: |-
                                        A label query over the set of namespaces that the term applies to.
                                        The term is applied to the union of the namespaces selected by this field
                                        and the ones listed in the namespaces field.
                                        null selector and null or empty namespaces list means "this pod's namespace".
                                        An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list
                                            of label selector requirements. The requirements
                                            are ANDed.
                                          items:
                                            description: |-
                                              A label selector requirement is a selector that contains values, a key, and an operator that
                                              relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key
                                                  that the selector applies to.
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
                                    namespaces:
                                      description: |-
                                        namespaces specifies a static list of namespace names that the term applies to.
                                        The term is applied to the union of the namespaces listed in this field
                                        and the ones selected by namespaceSelector.
                                        null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                      x-kubernetes-list-type: atomic
                                    topologyKey:
                                      description: |-
                                        This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching
                                        the labelSelector in the specified namespaces, where co-located is defined as running on a node
                                        whose value of the label with key topologyKey matches that of any node on which any of the
                                        selected pods is running.
                                        Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: |-
                                    weight associated with matching the corresponding podAffinityTerm,
                                    in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                            x-kubernetes-list-type: atomic
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: |-
                              If the affinity requirements specified by this field are not met at
                              scheduling time, the pod will not be scheduled onto the node.
                              If the affinity requirements specified by this field cease to be met
                              at some point during pod execution (e.g. due to a pod label update), the
                              system may or may not try to eventually evict the pod from its node.
                              When there are multiple elements, the lists of nodes corresponding to each
                              podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: |-
                                Defines a set of pods (namely those matching the labelSelector
                                relative to the given namespace(s)) that this pod should be
                                co-located (affinity) or not co-located (anti-affinity) with,
                                where co-located is defined as running on a node whose value of
                                the label with key <topologyKey> matches that of any node on which
                                a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: |-
                                    A label query over a set of resources, in this case pods.
                                    If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label
                                        selector requirements. The requirements are
                                        ANDed.
                                      items:
                                        description: |-
                                          A label selector requirement is a selector that contains values, a key, and an operator that
                                          relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that
                                              the selector applies to.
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
                                matchLabelKeys:
                                  description: |-
                                    MatchLabelKeys is a set of pod label keys to select which pods will
                                    be taken into consideration. The keys are used to lookup values from the
                                    incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)`
                                    to select the group of existing pods which pods will be taken into consideration
                                    for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                    pod labels will be ignored. The default value is empty.
                                    The same key is forbidden to exist in both matchLabelKeys and labelSelector.
                                    Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                  x-kubernetes-list-type: atomic
                                mismatchLabelKeys:
                                  description: |-
                                    MismatchLabelKeys is a set of pod label keys to select which pods will
                                    be taken into consideration. The keys are used to lookup values from the
                                    incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)`
                                    to select the group of existing pods which pods will be taken into consideration
                                    for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                    pod labels will be ignored. The default value is empty.
                                    The same key is forbidden to exist in both mismatchLabelKeys and labelSelector.
                                    Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                  x-kubernetes-list-type: atomic
                                namespaceSelector:
                                  description: |-
                                    A label query over the set of namespaces that the term applies to.
                                    The term is applied to the union of the namespaces selected by this field
                                    and the ones listed in the namespaces field.
                                    null selector and null or empty namespaces list means "this pod's namespace".
                                    An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label
                                        selector requirements. The requirements are
                                        ANDed.
                                      items:
                                        description: |-
                                          A label selector requirement is a selector that contains values, a key, and an operator that
                                          relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that
                                              the selector applies to.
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
                                namespaces:
                                  description: |-
                                    namespaces specifies a static list of namespace names that the term applies to.
                                    The term is applied to the union of the namespaces listed in this field
                                    and the ones selected by namespaceSelector.
                                    null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                  x-kubernetes-list-type: atomic
                                topologyKey:
                                  description: |-
                                    This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching
                                    the labelSelector in the specified namespaces, where co-located is defined as running on a node
                                    whose value of the label with key topologyKey matches that of any node on which any of the
                                    selected pods is running.
                                    Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                            x-kubernetes-list-type: atomic
                        type: object
                      podAntiAffinity:
                        description: Describes pod anti-affinity scheduling rules
                          (e.g. avoid putting this pod in the same node, zone, etc.
                          as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: |-
                              The scheduler will prefer to schedule pods to nodes that satisfy
                              the anti-affinity expressions specified by this field, but it may choose
                              a node that violates one or more of the expressions. The node that is
                              most preferred is the one with the greatest sum of weights, i.e.
                              for each node that meets all of the scheduling requirements (resource
                              request, requiredDuringScheduling anti-affinity expressions, etc.),
                              compute a sum by iterating through the elements of this field and subtracting
                              "weight" from the sum if the node has pods which matches the corresponding podAffinityTerm; the
                              node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm
                                fields are added per-node to find the most preferred
                                node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated
                                    with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: |-
                                        A label query over a set of resources, in this case pods.
                                        If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list
                                            of label selector requirements. The requirements
                                            are ANDed.
                                          items:
                                            description: |-
                                              A label selector requirement is a selector that contains values, a key, and an operator that
                                              relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key
                                                  that the selector applies to.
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
                                    matchLabelKeys:
                                      description: |-
                                        MatchLabelKeys is a set of pod label keys to select which pods will
                                        be taken into consideration. The keys are used to lookup values from the
                                        incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)`
                                        to select the group of existing pods which pods will be taken into consideration
                                        for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                        pod labels will be ignored. The default value is empty.
                                        The same key is forbidden to exist in both matchLabelKeys and labelSelector.
                                        Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                      x-kubernetes-list-type: atomic
                                    mismatchLabelKeys:
                                      description: |-
                                        MismatchLabelKeys is a set of pod label keys to select which pods will
                                        be taken into consideration. The keys are used to lookup values from the
                                        incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)`
                                        to select the group of existing pods which pods will be taken into consideration
                                        for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                        pod labels will be ignored. The default value is empty.
                                        The same key is forbidden to exist in both mismatchLabelKeys and labelSelector.
                                        Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                      x-kubernetes-list-type: atomic
                                    namespaceSelector:
                                      description: |-
                                        A label query over the set of namespaces that the term applies to.
                                        The term is applied to the union of the namespaces selected by this field
                                        and the ones listed in the namespaces field.
                                        null selector and null or empty namespaces list means "this pod's namespace".
                                        An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list
                                            of label selector requirements. The requirements
                                            are ANDed.
                                          items:
                                            description: |-
                                              A label selector requirement is a selector that contains values, a key, and an operator that
                                              relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key
                                                  that the selector applies to.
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
                                    namespaces:
                                      description: |-
                                        namespaces specifies a static list of namespace names that the term applies to.
                                        The term is applied to the union of the namespaces listed in this field
                                        and the ones selected by namespaceSelector.
                                        null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                      x-kubernetes-list-type: atomic
                                    topologyKey:
                                      description: |-
                                        This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching
                                        the labelSelector in the specified namespaces, where co-located is defined as running on a node
                                        whose value of the label with key topologyKey matches that of any node on which any of the
                                        selected pods is running.
                                        Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: |-
                                    weight associated with matching the corresponding podAffinityTerm,
                                    in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                            x-kubernetes-list-type: atomic
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: |-
                              If the anti-affinity requirements specified by this field are not met at
                              scheduling time, the pod will not be scheduled onto the node.
                              If the anti-affinity requirements specified by this field cease to be met
                              at some point during pod execution (e.g. due to a pod label update), the
                              system may or may not try to eventually evict the pod from its node.
                              When there are multiple elements, the lists of nodes corresponding to each
                              podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: |-
                                Defines a set of pods (namely those matching the labelSelector
                                relative to the given namespace(s)) that this pod should be
                                co-located (affinity) or not co-located (anti-affinity) with,
                                where co-located is defined as running on a node whose value of
                                the label with key <topologyKey> matches that of any node on which
                                a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: |-
                                    A label query over a set of resources, in this case pods.
                                    If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label
                                        selector requirements. The requirements are
                                        ANDed.
                                      items:
                                        description: |-
                                          A label selector requirement is a selector that contains values, a key, and an operator that
                                          relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that
                                              the selector applies to.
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
                                matchLabelKeys:
                                  description: |-
                                    MatchLabelKeys is a set of pod label keys to select which pods will
                                    be taken into consideration. The keys are used to lookup values from the
                                    incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)`
                                    to select the group of existing pods which pods will be taken into consideration
                                    for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                    pod labels will be ignored. The default value is empty.
                                    The same key is forbidden to exist in both matchLabelKeys and labelSelector.
                                    Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                  x-kubernetes-list-type: atomic
                                mismatchLabelKeys:
                                  description: |-
                                    MismatchLabelKeys is a set of pod label keys to select which pods will
                                    be taken into consideration. The keys are used to lookup values from the
                                    incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)`
                                    to select the group of existing pods which pods will be taken into consideration
                                    for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming
                                    pod labels will be ignored. The default value is empty.
                                    The same key is forbidden to exist in both mismatchLabelKeys and labelSelector.
                                    Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                  x-kubernetes-list-type: atomic
                                namespaceSelector:
                                  description: |-
                                    A label query over the set of namespaces that the term applies to.
                                    The term is applied to the union of the namespaces selected by this field
                                    and the ones listed in the namespaces field.
                                    null selector and null or empty namespaces list means "this pod's namespace".
                                    An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label
                                        selector requirements. The requirements are
                                        ANDed.
                                      items:
                                        description: |-
                                          A label selector requirement is a selector that contains values, a key, and an operator that
                                          relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that
                                              the selector applies to.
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
                                namespaces:
                                  description: |-
                                    namespaces specifies a static list of namespace names that the term applies to.
                                    The term is applied to the union of the namespaces listed in this field
                                    and the ones selected by namespaceSelector.
                                    null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                  x-kubernetes-list-type: atomic
                                topologyKey:
                                  description: |-
                                    This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching
                                    the labelSelector in the specified namespaces, where co-located is defined as running on a node
                                    whose value of the label with key topologyKey matches that of any node on which any of the
                                    selected pods is running.
                                    Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                            x-kubernetes-list-type: atomic
                        type: object
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: annotations are added to the pods.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: labels are added to the pods.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: nodeSelector places the pods. Whoever takes their
                      node can read the server's keys.
                    type: object
                  priorityClassName:
                    description: priorityClassName is that of the pods.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  resources:
                    description: resources are those of the server's container.
                    properties:
                      claims:
                        description: |-
                          Claims lists the names of resources, defined in spec.resourceClaims,
                          that are used by this container.

                          This field depends on the
                          DynamicResourceAllocation feature gate.

                          This field is immutable. It can only be set for containers.
                        items:
                          description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                          properties:
                            name:
                              description: |-
                                Name must match the name of one entry in pod.spec.resourceClaims of
                                the Pod where this field is used. It makes that resource available
                                inside a container.
                              type: string
                            request:
                              description: |-
                                Request is the name chosen for a request in the referenced claim.
                                If empty, everything from the claim is made available, otherwise
                                only the result of this request.
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      limits:
                        additionalProperties:
                          anyOf:
                          - type: integer
                          - type: string
                          pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                          x-kubernetes-int-or-string: true
                        description: |-
                          Limits describes the maximum amount of compute resources allowed.
                          More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/
                        type: object
                      requests:
                        additionalProperties:
                          anyOf:
                          - type: integer
                          - type: string
                          pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                          x-kubernetes-int-or-string: true
                        description: |-
                          Requests describes the minimum amount of compute resources required.
                          If Requests is omitted for a container, it defaults to Limits if that is explicitly specified,
                          otherwise to an implementation-defined value. Requests cannot exceed Limits.
                          More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/
                        type: object
                    type: object
                  tolerations:
                    description: tolerations are those of the pods.
                    items:
                      description: |-
                        The pod this Toleration is attached to tolerates any taint that matches
                        the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: |-
                            Effect indicates the taint effect to match. Empty means match all taint effects.
                            When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: |-
                            Key is the taint key that the toleration applies to. Empty means match all taint keys.
                            If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: |-
                            Operator represents a key's relationship to the value.
                            Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                            Exists is equivalent to wildcard for value, so that a pod can
                            tolerate all taints of a particular category.
                            Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                          type: string
                        tolerationSeconds:
                          description: |-
                            TolerationSeconds represents the period of time the toleration (which must be
                            of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                            it is not set, which means tolerate the taint forever (do not evict). Zero and
                            negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: |-
                            Value is the taint value the toleration matches to.
                            If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                  topologySpreadConstraints:
                    description: topologySpreadConstraints are those of the pods.
                    items:
                      description: TopologySpreadConstraint specifies how to spread
                        matching pods among the given topology.
                      properties:
                        labelSelector:
                          description: |-
                            LabelSelector is used to find matching pods.
                            Pods that match this label selector are counted to determine the number of pods
                            in their corresponding topology domain.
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
                        matchLabelKeys:
                          description: |-
                            MatchLabelKeys is a set of pod label keys to select the pods over which
                            spreading will be calculated. The keys are used to lookup values from the
                            incoming pod labels, those key-value labels are ANDed with labelSelector
                            to select the group of existing pods over which spreading will be calculated
                            for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector.
                            MatchLabelKeys cannot be set when LabelSelector isn't set.
                            Keys that don't exist in the incoming pod labels will
                            be ignored. A null or empty list means only match against labelSelector.

                            This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                        maxSkew:
                          description: |-
                            MaxSkew describes the degree to which pods may be unevenly distributed.
                            When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference
                            between the number of matching pods in the target topology and the global minimum.
                            The global minimum is the minimum number of matching pods in an eligible domain
                            or zero if the number of eligible domains is less than MinDomains.
                            For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same
                            labelSelector spread as 2/2/1:
                            In this case, the global minimum is 1.
                            | zone1 | zone2 | zone3 |
                            |  P P  |  P P  |   P   |
                            - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2;
                            scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2)
                            violate MaxSkew(1).
                            - if MaxSkew is 2, incoming pod can be scheduled onto any zone.
                            When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence
                            to topologies that satisfy it.
                            It's a required field. Default value is 1 and 0 is not allowed.
                          format: int32
                          type: integer
                        minDomains:
                          description: |-
                            MinDomains indicates a minimum number of eligible domains.
                            When the number of eligible domains with matching topology keys is less than minDomains,
                            Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed.
                            And when the number of eligible domains with matching topology keys equals or greater than minDomains,
                            this value has no effect on scheduling.
                            As a result, when the number of eligible domains is less than minDomains,
                            scheduler won't schedule more than maxSkew Pods to those domains.
                            If value is nil, the constraint behaves as if MinDomains is equal to 1.
                            Valid values are integers greater than 0.
                            When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                            For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same
                            labelSelector spread as 2/2/2:
                            | zone1 | zone2 | zone3 |
                            |  P P  |  P P  |  P P  |
                            The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0.
                            In this situation, new pod with the same labelSelector cannot be scheduled,
                            because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones,
                            it will violate MaxSkew.
                          format: int32
                          type: integer
                        nodeAffinityPolicy:
                          description: |-
                            NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector
                            when calculating pod topology spread skew. Options are:
                            - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations.
                            - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                            If this value is nil, the behavior is equivalent to the Honor policy.
                          type: string
                        nodeTaintsPolicy:
                          description: |-
                            NodeTaintsPolicy indicates how we will treat node taints when calculating
                            pod topology spread skew. Options are:
                            - Honor: nodes without taints, along with tainted nodes for which the incoming pod
                            has a toleration, are included.
                            - Ignore: node taints are ignored. All nodes are included.

                            If this value is nil, the behavior is equivalent to the Ignore policy.
                          type: string
                        topologyKey:
                          description: |-
                            TopologyKey is the key of node labels. Nodes that have a label with this key
                            and identical values are considered to be in the same topology.
                            We consider each <key, value> as a "bucket", and try to put balanced number
                            of pods into each bucket.
                            We define a domain as a particular instance of a topology.
                            Also, we define an eligible domain as a domain whose nodes meet the requirements of
                            nodeAffinityPolicy and nodeTaintsPolicy.
                            e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology.
                            And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology.
                            It's a required field.
                          type: string
                        whenUnsatisfiable:
                          description: |-
                            WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy
                            the spread constraint.
                            - DoNotSchedule (default) tells the scheduler not to schedule it.
                            - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                              but giving higher precedence to topologies that would help reduce the
                              skew.
                            A constraint is considered "Unsatisfiable" for an incoming pod
                            if and only if every possible node assignment for that pod would violate
                            "MaxSkew" on some topology.
                            For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same
                            labelSelector spread as 3/1/1:
                            | zone1 | zone2 | zone3 |
                            | P P P |   P   |   P   |
                            If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled
                            to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies
                            MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler
                            won't make it *more* imbalanced.
                            It's a required field.
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                type: object
              refreshTokenLifetime:
                default: 24h
                description: |-
                  refreshTokenLifetime is how long a user's delegation to a client with refresh_token lasts, from 1m to 720h.
                  Refreshing does not extend it, and the user's provider is not asked again meanwhile.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be from 1m to 720h
                  rule: duration(self) >= duration('1m') && duration(self) <= duration('720h')
              replicas:
                default: 1
                description: replicas is the number of its pods. More than one needs
                  storage.valkey.
                format: int32
                minimum: 1
                type: integer
              requireChallenge:
                description: |-
                  requireChallenge offers the challenge endpoint, and demands a challenge in every attestation's proof and a nonce in
                  every DPoP proof. Proofs then cannot be made ahead of time, at the cost of a first round trip. A challenge is good
                  for 5 minutes, and comes from POST /challenge or in the headers of any answer to a POST.
                type: boolean
              resourceOwners:
                description: resourceOwners says who may declare which resource, beyond
                  its own namespace's Service names.
                items:
                  description: ResourceOwner lets some namespaces declare resources
                    within some prefixes.
                  properties:
                    cluster:
                      description: |-
                        cluster says that another Lanyard installation serves the resources within the prefixes. A pod that the rules
                        here admit to one of them is given a token of that installation.
                      properties:
                        caBundle:
                          description: caBundle replaces the system's certificate
                            authorities for calls to it. It may have up to 32 KiB.
                          maxLength: 262144
                          type: string
                        issuer:
                          description: issuer is the spec.issuer of that server. Node
                            agents must be able to reach it.
                          maxLength: 2048
                          pattern: ^https://[^\s/?#@]+(/[^\s?#]*)?$
                          type: string
                      required:
                      - issuer
                      type: object
                    namespace:
                      description: namespace is the owner.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    namespaceSelector:
                      description: namespaceSelector picks several owners.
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
                    prefixes:
                      description: prefixes match on whole hosts and path segments.
                        In them, {namespace} stands for the owner's name.
                      items:
                        description: ResourceURL is an absolute http or https URL
                          with no user, query or fragment.
                        maxLength: 2048
                        pattern: ^https?://[^\s/?#@]+(/[^\s?#]*)?$
                        type: string
                      maxItems: 64
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                  required:
                  - prefixes
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of namespace and namespaceSelector
                    rule: has(self.__namespace__) != has(self.namespaceSelector)
                maxItems: 256
                type: array
                x-kubernetes-list-type: atomic
              service:
                description: service adjusts its Service.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: annotations are added to the Service.
                    type: object
                  type:
                    description: type of the Service. The default is ClusterIP.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              signing:
                default: {}
                description: signing says how its keys are made. The default rotationPeriod
                  is 720h.
                properties:
                  algorithm:
                    default: ES256
                    description: algorithm of new keys. A change takes effect after
                      ten minutes, once verifiers have seen the new key.
                    enum:
                    - ES256
                    - ES384
                    - RS256
                    - PS256
                    - EdDSA
                    type: string
                  rotationPeriod:
                    description: rotationPeriod is how long each key signs, from 1h
                      to 8760h. The next key is published one period ahead.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1h to 8760h
                      rule: duration(self) >= duration('1h') && duration(self) <=
                        duration('8760h')
                type: object
              storage:
                description: storage says where its state is kept. The default is
                  a set of encrypted Secrets, which outlasts the pod.
                properties:
                  embedded:
                    description: embedded is a store inside the server's one pod.
                    properties:
                      volumeClaim:
                        description: volumeClaim keeps the store on a volume. Without
                          it, the store is the default one.
                        properties:
                          accessModes:
                            description: |-
                              accessModes contains the desired access modes the volume should have.
                              More info: https://kubernetes.io/docs/concepts/storage/persistent-volumes#access-modes-1
                            items:
                              type: string
                            type: array
                            x-kubernetes-list-type: atomic
                          dataSource:
                            description: |-
                              dataSource field can be used to specify either:
                              * An existing VolumeSnapshot object (snapshot.storage.k8s.io/VolumeSnapshot)
                              * An existing PVC (PersistentVolumeClaim)
                              If the provisioner or an external controller can support the specified data source,
                              it will create a new volume based on the contents of the specified data source.
                              dataSource contents will be copied to dataSourceRef, and dataSourceRef contents will be
                              copied to dataSource when dataSourceRef.namespace is not specified.
                              If the namespace is specified, then dataSourceRef will not be copied to dataSource.
                            properties:
                              apiGroup:
                                description: |-
                                  APIGroup is the group for the resource being referenced.
                                  If APIGroup is not specified, the specified Kind must be in the core API group.
                                  For any other third-party types, APIGroup is required.
                                type: string
                              kind:
                                description: Kind is the type of resource being referenced
                                type: string
                              name:
                                description: Name is the name of resource being referenced
                                type: string
                            required:
                            - kind
                            - name
                            type: object
                            x-kubernetes-map-type: atomic
                          dataSourceRef:
                            description: |-
                              dataSourceRef specifies the object from which to populate the volume with data, if a non-empty
                              volume is desired. This may be any object from a non-empty API group (non
                              core object) or a PersistentVolumeClaim object.
                              When this field is specified, volume binding will only succeed if the type of
                              the specified object matches some installed volume populator or dynamic
                              provisioner.
                              This field will replace the functionality of the dataSource field and as such
                              if both fields are non-empty, they must have the same value. For backwards
                              compatibility, when namespace isn't specified in dataSourceRef,
                              both fields (dataSource and dataSourceRef) will be set to the same
                              value automatically if one of them is empty and the other is non-empty.
                              When namespace is specified in dataSourceRef,
                              dataSource isn't set to the same value and must be empty.
                              There are three important differences between dataSource and dataSourceRef:
                              * While dataSource only allows two specific types of objects, dataSourceRef
                                allows any non-core object, as well as PersistentVolumeClaim objects.
                              * While dataSource ignores disallowed values (dropping them), dataSourceRef
                                preserves all values, and generates an error if a disallowed value is
                                specified.
                              * While dataSource only allows local objects, dataSourceRef allows objects
                                in any namespaces.
                              (Alpha) Using the namespace field of dataSourceRef requires the CrossNamespaceVolumeDataSource feature gate to be enabled.
                            properties:
                              apiGroup:
                                description: |-
                                  APIGroup is the group for the resource being referenced.
                                  If APIGroup is not specified, the specified Kind must be in the core API group.
                                  For any other third-party types, APIGroup is required.
                                type: string
                              kind:
                                description: Kind is the type of resource being referenced
                                type: string
                              name:
                                description: Name is the name of resource being referenced
                                type: string
                              namespace:
                                description: |-
                                  Namespace is the namespace of resource being referenced
                                  Note that when a namespace is specified, a gateway.networking.k8s.io/ReferenceGrant object is required in the referent namespace to allow that namespace's owner to accept the reference. See the ReferenceGrant documentation for details.
                                  (Alpha) This field requires the CrossNamespaceVolumeDataSource feature gate to be enabled.
                                type: string
                            required:
                            - kind
                            - name
                            type: object
                          resources:
                            description: |-
                              resources represents the minimum resources the volume should have.
                              Users are allowed to specify resource requirements
                              that are lower than previous value but must still be higher than capacity recorded in the
                              status field of the claim.
                              More info: https://kubernetes.io/docs/concepts/storage/persistent-volumes#resources
                            properties:
                              limits:
                                additionalProperties:
                                  anyOf:
                                  - type: integer
                                  - type: string
                                  pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                                  x-kubernetes-int-or-string: true
                                description: |-
                                  Limits describes the maximum amount of compute resources allowed.
                                  More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/
                                type: object
                              requests:
                                additionalProperties:
                                  anyOf:
                                  - type: integer
                                  - type: string
                                  pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                                  x-kubernetes-int-or-string: true
                                description: |-
                                  Requests describes the minimum amount of compute resources required.
                                  If Requests is omitted for a container, it defaults to Limits if that is explicitly specified,
                                  otherwise to an implementation-defined value. Requests cannot exceed Limits.
                                  More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/
                                type: object
                            type: object
                          selector:
                            description: selector is a label query over volumes to
                              consider for binding.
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
                          storageClassName:
                            description: |-
                              storageClassName is the name of the StorageClass required by the claim.
                              More info: https://kubernetes.io/docs/concepts/storage/persistent-volumes#class-1
                            type: string
                          volumeAttributesClassName:
                            description: |-
                              volumeAttributesClassName may be used to set the VolumeAttributesClass used by this claim.
                              If specified, the CSI driver will create or update the volume with the attributes defined
                              in the corresponding VolumeAttributesClass. This has a different purpose than storageClassName,
                              it can be changed after the claim is created. An empty string or nil value indicates that no
                              VolumeAttributesClass will be applied to the claim. If the claim enters an Infeasible error state,
                              this field can be reset to its previous value (including nil) to cancel the modification.
                              If the resource referred to by volumeAttributesClass does not exist, this PersistentVolumeClaim will be
                              set to a Pending state, as reflected by the modifyVolumeStatus field, until such as a resource
                              exists.
                              More info: https://kubernetes.io/docs/concepts/storage/volume-attributes-classes/
                            type: string
                          volumeMode:
                            description: |-
                              volumeMode defines what type of volume is required by the claim.
                              Value of Filesystem is implied when not included in claim spec.
                            type: string
                          volumeName:
                            description: volumeName is the binding reference to the
                              PersistentVolume backing this claim.
                            type: string
                        type: object
                    type: object
                  valkey:
                    description: valkey is a store that replicas share. Nothing is
                      carried over from one store to another.
                    properties:
                      caBundle:
                        allOf:
                        - maxLength: 262144
                        - maxLength: 65536
                        description: caBundle replaces the system's certificate authorities
                          for the connection.
                        type: string
                      secretRef:
                        description: |-
                          secretRef names a Secret whose key url holds valkey://[user:password@]host[:port][/db], or valkeys:// for TLS. For a
                          Cluster, add further nodes as the query parameter addr. For Sentinel, add master_set and any sentinel_password.
                          Other addresses count as another store. Restart the server after changing the password. Changing the name restarts
                          all replicas together.
                        properties:
                          name:
                            description: name of the Secret.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                        required:
                        - name
                        type: object
                    required:
                    - secretRef
                    type: object
                type: object
                x-kubernetes-validations:
                - message: set embedded or valkey, not both
                  rule: '!(has(self.embedded) && has(self.valkey))'
              tls:
                description: tls has cert-manager issue the certificate for the hosts
                  of issuer and mtls.url. The default is Lanyard's own CA.
                properties:
                  issuerRef:
                    description: issuerRef names the cert-manager issuer that signs.
                    properties:
                      group:
                        default: cert-manager.io
                        description: group is the API group of its kind.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      kind:
                        default: Issuer
                        description: kind is Issuer, ClusterIssuer, or that of an
                          external issuer.
                        maxLength: 63
                        pattern: ^[A-Z][A-Za-z0-9]*$
                        type: string
                      name:
                        description: name of the issuer.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - name
                    type: object
                required:
                - issuerRef
                type: object
              trustedIssuers:
                description: trustedIssuers are those whose tokens it accepts as subject
                  tokens, actor tokens and JWT grants.
                items:
                  description: TrustedIssuer is somebody else's issuer of tokens about
                    users and services.
                  properties:
                    audiences:
                      description: audiences are its own names for this server's clients.
                      items:
                        description: AudienceAlias says which clients an aud value
                          of a trusted issuer stands for.
                        properties:
                          clients:
                            description: clients may exchange tokens with that audience.
                            items:
                              description: 'ClientMatch picks OAuth clients: one by
                                name, all those of some namespaces, or foreign ones
                                by client ID.'
                              properties:
                                clientID:
                                  description: |-
                                    clientID matches a foreign client, which has no OAuthClient. If it ends in "/*", it matches every ID below it.
                                    "lanyard-client-*" matches every registered client.
                                  maxLength: 2048
                                  pattern: ^([^\s*]+(/\*)?|lanyard-client-\*)$
                                  type: string
                                name:
                                  description: name of an OAuthClient. Left out, every
                                    OAuthClient of the namespace matches.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                                  type: string
                                namespace:
                                  description: namespace of the OAuthClient. In a
                                    ProtectedResource, the default is its own.
                                  maxLength: 63
                                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                  type: string
                                namespaceSelector:
                                  description: namespaceSelector matches every OAuthClient
                                    of the namespaces that it selects.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label
                                        selector requirements. The requirements are
                                        ANDed.
                                      items:
                                        description: |-
                                          A label selector requirement is a selector that contains values, a key, and an operator that
                                          relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that
                                              the selector applies to.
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
                              type: object
                              x-kubernetes-validations:
                              - message: set name, namespace, both of them, namespaceSelector
                                  alone or clientID alone
                                rule: '[has(self.name) || has(self.__namespace__),
                                  has(self.namespaceSelector), has(self.clientID)].exists_one(x,
                                  x)'
                            maxItems: 16
                            minItems: 1
                            type: array
                            x-kubernetes-list-type: atomic
                          value:
                            description: value is the aud value, or the client_id
                              of an access token that has no aud.
                            maxLength: 2048
                            minLength: 1
                            type: string
                        required:
                        - clients
                        - value
                        type: object
                      maxItems: 64
                      type: array
                      x-kubernetes-list-map-keys:
                      - value
                      x-kubernetes-list-type: map
                    caBundle:
                      description: caBundle replaces the system's certificate authorities
                        for finding its metadata and keys.
                      maxLength: 262144
                      type: string
                    claims:
                      description: |-
                        claims are shown to an access rule's "when" as subject.claims. A token is refused if it says that one of them was
                        left out, as Entra ID does with groups past 200, so have Entra ID send only the application's groups. If the
                        provider refuses the access token at UserInfo, as AD FS can, a sign-in has only the ID token's claims.
                      items:
                        description: ClaimName is the name of a JWT claim.
                        maxLength: 256
                        minLength: 1
                        type: string
                      maxItems: 16
                      type: array
                      x-kubernetes-list-type: set
                    cluster:
                      description: |-
                        cluster says that it is the server of another Lanyard installation, whose pods may then ask for tokens here. Their
                        subjects begin with its name and a colon, and an access rule names their clients by the clientID
                        urn:lanyard:cluster:<name>/<namespace>/<client>. It excludes subjectPrefix, subjectClaim, presenters, audiences and
                        login. A user's claims do not cross, and nothing is renewed here. To act for one of its pods, an API needs that
                        pod's clientID in its rule's subjects, unless the pod has that access itself. A third cluster knows every such pod
                        as urn:lanyard:cluster:<its name for this cluster>/-. If the caller's OAuthClient is deleted, its open calls close
                        within 60 seconds.
                      type: boolean
                    issuer:
                      description: issuer is the exact iss value of its tokens.
                      maxLength: 2048
                      pattern: ^\S+$
                      type: string
                    keys:
                      description: keys verify its tokens. By default they are found
                        through the issuer's metadata.
                      properties:
                        caBundle:
                          description: caBundle replaces the system's certificate
                            authorities for the fetch.
                          maxLength: 262144
                          type: string
                        jwks:
                          description: jwks is a JSON Web Key Set of public keys,
                            as a JSON string.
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
                          description: spiffeBundleEndpoint is the URL of a SPIFFE
                            bundle endpoint with the https_web profile.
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
                    login:
                      description: |-
                        login lets users sign in there, for the authorization code grant. It must be an OpenID provider, and know the
                        redirect URI <the server's issuer>/login/<name>/callback.
                      properties:
                        clientID:
                          description: clientID is the server's client ID at the provider.
                          maxLength: 2048
                          minLength: 1
                          type: string
                        scopes:
                          description: scopes are asked of the provider. openid always
                            is.
                          items:
                            description: Scope is one OAuth scope value (RFC 6749,
                              section 3.3).
                            maxLength: 256
                            pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                            type: string
                          maxItems: 32
                          type: array
                          x-kubernetes-list-type: set
                        secretRef:
                          description: secretRef names a Secret whose key clientSecret
                            holds the server's client secret at the provider.
                          properties:
                            name:
                              description: name of the Secret.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                          required:
                          - name
                          type: object
                      required:
                      - clientID
                      - secretRef
                      type: object
                    name:
                      description: name tells it from the server's other trusted issuers.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    presenters:
                      description: presenters may present its tokens that are addressed
                        to this server.
                      items:
                        description: 'ClientMatch picks OAuth clients: one by name,
                          all those of some namespaces, or foreign ones by client
                          ID.'
                        properties:
                          clientID:
                            description: |-
                              clientID matches a foreign client, which has no OAuthClient. If it ends in "/*", it matches every ID below it.
                              "lanyard-client-*" matches every registered client.
                            maxLength: 2048
                            pattern: ^([^\s*]+(/\*)?|lanyard-client-\*)$
                            type: string
                          name:
                            description: name of an OAuthClient. Left out, every OAuthClient
                              of the namespace matches.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                          namespace:
                            description: namespace of the OAuthClient. In a ProtectedResource,
                              the default is its own.
                            maxLength: 63
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                            type: string
                          namespaceSelector:
                            description: namespaceSelector matches every OAuthClient
                              of the namespaces that it selects.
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
                        type: object
                        x-kubernetes-validations:
                        - message: set name, namespace, both of them, namespaceSelector
                            alone or clientID alone
                          rule: '[has(self.name) || has(self.__namespace__), has(self.namespaceSelector),
                            has(self.clientID)].exists_one(x, x)'
                      maxItems: 64
                      type: array
                      x-kubernetes-list-type: atomic
                    profiles:
                      description: |-
                        profiles are the sub_profile values that it may assert. The default is subjectProfile alone. Any other
                        refuses the request.
                      items:
                        description: |-
                          Profile is one entity profile: a registered one such as service or ai_agent, or a private one that begins with
                          its owner's name, such as com.example.robot or example_robot. Letter case is ignored.
                        maxLength: 128
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      maxItems: 64
                      type: array
                      x-kubernetes-list-type: set
                    scopeMapping:
                      additionalProperties:
                        items:
                          description: Scope is one OAuth scope value (RFC 6749, section
                            3.3).
                          maxLength: 256
                          pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                          type: string
                        type: array
                      description: |-
                        scopeMapping turns its scope or scp values into this server's; values that it does not list are dropped. By
                        default they are taken as they are.
                      maxProperties: 128
                      type: object
                    subjectClaim:
                      default: sub
                      description: subjectClaim is the claim that names the subject.
                        With email, email_verified must not be false.
                      maxLength: 256
                      minLength: 1
                      type: string
                    subjectPrefix:
                      description: |-
                        subjectPrefix is put before its subjects, and is reserved for it. The default is the name and a colon; ""
                        means none. Two issuers name the same subjects if both set the same prefix and have the same subjectClaim.
                      maxLength: 256
                      type: string
                    subjectProfile:
                      description: |-
                        subjectProfile is the sub_profile of its tokens that name none. A token that marks itself as an application's does
                        not get the profile user from it.
                      maxLength: 128
                      pattern: ^[A-Za-z0-9._-]+$
                      type: string
                    trustActors:
                      description: trustActors accepts an act chain in its tokens.
                        Without it, such tokens are refused.
                      type: boolean
                    when:
                      description: |-
                        when is a CEL condition over claims, which holds all those of a token. A token is refused unless it is true, also
                        at a sign-in. An error refuses too.
                      maxLength: 2048
                      type: string
                  required:
                  - issuer
                  - name
                  type: object
                maxItems: 32
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            type: object
            x-kubernetes-validations:
            - message: tls does not apply to an external server
              rule: '!has(self.external) || !has(self.tls)'
            - message: oidc does not apply to an external server
              rule: '!has(self.external) || !has(self.oidc)'
            - message: an external server needs an issuer
              rule: '!has(self.external) || has(self.issuer)'
            - message: 'external cannot be added or removed: create another AuthorizationServer'
              rule: has(self.external) == has(oldSelf.external)
            - message: trustedIssuers, foreignClients, storage, podTemplate, service
                and mtls do not apply to an external server
              rule: '!has(self.external) || !(has(self.trustedIssuers) || has(self.foreignClients)
                || has(self.storage) || has(self.podTemplate) || has(self.service)
                || has(self.mtls))'
            - message: 'the embedded store serves one replica: for more, set storage.valkey'
              rule: self.?replicas.orValue(1) <= 1 || self.?storage.?valkey.hasValue()
          status:
            default:
              observedGeneration: -1
            description: status is what the operator last saw.
            properties:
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
              issuer:
                description: issuer is the issuer identifier in effect.
                type: string
              jwks:
                description: jwks holds its public keys, as JSON. The server publishes,
                  and signs with, only these.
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
              oidc:
                description: oidc describes the issuer of its ordinary OIDC tokens.
                properties:
                  issuer:
                    description: issuer is their iss.
                    type: string
                  jwks:
                    description: jwks holds their public keys, as JSON.
                    type: string
                type: object
              trustedIssuers:
                description: trustedIssuers records which have been removed, so that
                  declaring one again revives none of its tokens.
                items:
                  description: TrustedIssuerRecord is what the operator has seen of
                    one trusted issuer, or of its login.
                  properties:
                    issuer:
                      description: issuer is the iss value of its tokens.
                      type: string
                    login:
                      description: login is true if this record is about the issuer's
                        login alone.
                      type: boolean
                    removals:
                      description: removals counts the times that it was removed.
                        Each ends every token that rested on it.
                      format: int64
                      type: integer
                    removedAt:
                      description: removedAt is set while it is not declared. The
                        record is dropped 31 days later.
                      format: date-time
                      type: string
                  required:
                  - issuer
                  type: object
                type: array
                x-kubernetes-list-type: atomic
            type: object
        type: object
        x-kubernetes-validations:
        - message: 'the name becomes part of a Service''s: use at most 40 characters
            and no dot'
          rule: self.metadata.name.size() <= 40 && !self.metadata.name.contains('.')
    served: true
    storage: true
    subresources:
      status: {}
