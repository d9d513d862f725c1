---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: clientattesters.lanyard.dev
spec:
  group: lanyard.dev
  names:
    categories:
    - lanyard
    kind: ClientAttester
    listKind: ClientAttesterList
    plural: clientattesters
    singular: clientattester
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.issuer
      name: Issuer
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
        description: |-
          ClientAttester vouches that a key belongs to an instance of a client. Lanyard runs it for this cluster's pods, with
          rotating keys, unless it is external.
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
              attestationLifetime:
                default: 10m
                description: |-
                  attestationLifetime is how long an attestation is valid, from 10s to 24h. For that long an external server
                  accepts a revoked pod that has a key of its own.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be from 10s to 24h
                  rule: duration(self) >= duration('10s') && duration(self) <= duration('24h')
              certificate:
                description: |-
                  certificate has cert-manager make and certify its keys. Attestations then carry the chain, as x5c. Servers should
                  pin the certificate's URI, which is status.issuer.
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
              external:
                description: external describes an attester that somebody else runs.
                properties:
                  instanceIDs:
                    description: |-
                      instanceIDs has a server demand client_instance_id in its attestations, hold refresh tokens to that instance, and
                      put client_instance in access tokens. It never sets sub or act. The attestations also need iss and iat. Only a token
                      for one resource has the claim, and its id differs for each resource.
                    type: boolean
                  issuer:
                    description: |-
                      issuer is the iss of its attestations, by which clients endorse it. A server checks it under requireEndorsement
                      and instanceIDs.
                    maxLength: 2048
                    minLength: 1
                    type: string
                  keys:
                    description: keys are its public keys. If they have a URL, an
                      attestation's jku may be that URL and no other.
                    properties:
                      caBundle:
                        description: caBundle replaces the system's certificate authorities
                          for the fetch.
                        maxLength: 262144
                        type: string
                      jwks:
                        description: jwks is a JSON Web Key Set of public keys, as
                          a JSON string.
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
                  macSecretRef:
                    description: |-
                      macSecretRef names a Secret whose key "key" holds the secret of its MACs, byte for byte: at least 32 bytes for
                      HS256, 48 for HS384 and 64 for HS512. Naming another Secret replaces the pods of every server. Whoever can read the
                      Secret can attest.
                    properties:
                      name:
                        description: name of the Secret.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - name
                    type: object
                  maxAge:
                    description: |-
                      maxAge, from 10s, refuses an older attestation, or one with no iat, with use_fresh_attestation. By default
                      one is good until it expires.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be at least 10s
                      rule: duration(self) >= duration('10s')
                  x5c:
                    description: x5c trusts the certificate that an attestation carries.
                      Revocation lists are not read.
                    properties:
                      dnsName:
                        description: dnsName is one of its DNS names.
                        maxLength: 253
                        minLength: 1
                        type: string
                      subjectDN:
                        description: subjectDN is its subject, in the form of RFC
                          4514.
                        maxLength: 1024
                        minLength: 1
                        type: string
                      trustAnchors:
                        description: trustAnchors are the authorities that the chain
                          must lead to.
                        maxLength: 262144
                        type: string
                      uri:
                        description: uri is one of its URI names.
                        maxLength: 2048
                        minLength: 1
                        type: string
                    required:
                    - trustAnchors
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of subjectDN, dnsName and uri
                      rule: '[has(self.subjectDN), has(self.dnsName), has(self.uri)].exists_one(x,
                        x)'
                type: object
                x-kubernetes-validations:
                - message: set exactly one of keys, macSecretRef and x5c
                  rule: '[has(self.keys), has(self.macSecretRef), has(self.x5c)].exists_one(x,
                    x)'
                - message: instanceIDs needs issuer
                  rule: '!has(self.instanceIDs) || !self.instanceIDs || has(self.issuer)'
              namespaceSelector:
                description: namespaceSelector says which namespaces may use this
                  attester. The default is every namespace.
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
              signing:
                default: {}
                description: signing says how the attester's keys are made. The default
                  rotationPeriod is 24h.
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
            type: object
            x-kubernetes-validations:
            - message: 'external cannot be added or removed: create another ClientAttester'
              rule: has(self.external) == has(oldSelf.external)
            - message: certificate does not apply to an external attester
              rule: '!has(self.external) || !has(self.certificate)'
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
                description: issuer is the attester's identifier. An external one
                  has none.
                type: string
              jwks:
                description: jwks holds its public keys, as JSON.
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
        type: object
        x-kubernetes-validations:
        - message: the name may have at most 63 characters
          rule: self.metadata.name.size() <= 63
    served: true
    storage: true
    subresources:
      status: {}
