---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    controller-gen.kubebuilder.io/version: v0.23.0
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: protectedresources.lanyard.dev
spec:
  group: lanyard.dev
  names:
    categories:
    - lanyard
    kind: ProtectedResource
    listKind: ProtectedResourceList
    plural: protectedresources
    singular: protectedresource
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.resource
      name: Resource
      type: string
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .spec.authorizationServer
      name: Server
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
        description: ProtectedResource is an API that accepts tokens, with the rules
          for who may get one.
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
              access:
                description: |-
                  access says who may get a token. Nothing is allowed that no rule allows, and matching rules add up. If a rule
                  allows a pod more scopes, it gets a new token within about 35 seconds, unless the rule is for Self and has a when.
                items:
                  description: AccessRule allows some clients some scopes.
                  properties:
                    as:
                      default:
                      - Self
                      description: 'as says for whom the client may act: Self, another
                        subject as its Delegate, or unnamed by Impersonate.'
                      items:
                        description: Role is how a caller relates to the subject of
                          a token.
                        enum:
                        - Self
                        - Delegate
                        - Impersonate
                        type: string
                      maxItems: 3
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                    clients:
                      description: clients are those that the rule applies to.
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
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: atomic
                    renewableFor:
                      description: |-
                        renewableFor lets a delegation go on here after its first subject token has expired, until this long after it
                        began, from 1s to 720h. An exchange then also returns a refresh token, if the client has the refresh_token grant.
                        By default a delegation ends here with its first subject token, however long another resource renews it.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be from 1s to 720h
                        rule: duration(self) >= duration('1s') && duration(self) <=
                          duration('720h')
                    requireInstance:
                      default: true
                      description: requireInstance admits only callers that present
                        an instance assertion.
                      type: boolean
                    scopes:
                      description: scopes are those that it allows. The default is
                        all of the resource's.
                      items:
                        description: Scope is one OAuth scope value (RFC 6749, section
                          3.3).
                        maxLength: 256
                        pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                        type: string
                      maxItems: 128
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                    subjects:
                      description: |-
                        subjects are the workloads that the clients may act for, beyond those that are always admitted: a workload of
                        this namespace, and one that could get the same scopes here as Self. It does not concern people or other
                        subjects of trusted issuers.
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
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: atomic
                    when:
                      description: |-
                        when is a CEL condition over client, subject, actor and actors. An error denies. It must also hold without a
                        sub-agent's name, so a name can only refuse. Functions that could build a huge value, such as replace and join, are
                        refused.
                      maxLength: 2048
                      type: string
                  required:
                  - clients
                  type: object
                  x-kubernetes-validations:
                  - message: renewableFor needs Delegate or Impersonate in as
                    rule: '!has(self.renewableFor) || self.__as__.exists(r, r != ''Self'')'
                  - message: subjects needs Delegate or Impersonate in as
                    rule: '!has(self.subjects) || self.__as__.exists(r, r != ''Self'')'
                  - message: 'an instance never impersonates: set requireInstance
                      to false'
                    rule: '!(''Impersonate'' in self.__as__) || !self.requireInstance'
                maxItems: 64
                type: array
                x-kubernetes-list-type: atomic
              allowBearer:
                description: allowBearer permits tokens that are bound to no key.
                  It never applies to an instance's token.
                type: boolean
              attesters:
                description: |-
                  attesters, if there are any, makes every request need a client attestation by one of them beside its token.
                  None may sign by MAC.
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
              authorizationServer:
                default: default
                description: authorizationServer names the AuthorizationServer that
                  issues its tokens.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              displayName:
                description: displayName is what the pages for people call it. They
                  always show its name, namespace and identifier as well.
                maxLength: 128
                type: string
              downstream:
                description: |-
                  downstream is what it calls in turn for its callers. A client in servedBy can exchange its tokens for these
                  resources, and for no other. Their own access rules still decide. An entry with neither scopes nor byScope gives all
                  the scopes there, but only to a token that has all the scopes here.
                items:
                  description: |-
                    Downstream is a resource that another one calls for its callers. With neither scopes nor byScope, a token gets all
                    the scopes there if it has all the scopes here, and is refused otherwise.
                  properties:
                    byScope:
                      additionalProperties:
                        description: ScopeList is a list of scopes.
                        items:
                          description: Scope is one OAuth scope value (RFC 6749, section
                            3.3).
                          maxLength: 256
                          pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                          type: string
                        maxItems: 128
                        type: array
                      description: |-
                        byScope maps each scope of this resource to the most that it gives there. A token with none of these scopes is
                        refused. For a resource that has no scopes, map to an empty list.
                      maxProperties: 128
                      minProperties: 1
                      type: object
                    resource:
                      description: resource names a ProtectedResource as <namespace>/<name>,
                        or as <name> in this namespace.
                      maxLength: 317
                      pattern: ^([a-z0-9][-a-z0-9]*/)?[a-z0-9][-a-z0-9.]*$
                      type: string
                    scopes:
                      description: scopes are the most that a token gets there, whichever
                        scopes it has here.
                      items:
                        description: Scope is one OAuth scope value (RFC 6749, section
                          3.3).
                        maxLength: 256
                        pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                        type: string
                      maxItems: 128
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                  required:
                  - resource
                  type: object
                  x-kubernetes-validations:
                  - message: set scopes or byScope, not both
                    rule: '!(has(self.scopes) && has(self.byScope))'
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - resource
                x-kubernetes-list-type: map
              inheritDeletedPaths:
                description: |-
                  inheritDeletedPaths applies its rules at the path of a deleted resource below it, even if that one is only being
                  replaced. Otherwise requests there are refused. Paths that it has inherited stay open when this is unset again.
                type: boolean
              mode:
                default: Enforce
                description: |-
                  mode is Enforce, or Audit, which refuses nothing. There a request that is not allowed reaches the API as one from
                  nobody, with its own Authorization and no Lanyard header or Go Caller, and is logged. Nobody is asked for approval,
                  and the app must keep its own checks. A client that no rule admits sends its request as it is. So does a proxy that
                  could not otherwise deliver its app's own Authorization header. A request that fits no resource, such as one with a
                  dot segment, passes only if all the pod's resources are in Audit mode. At a gateway, a Lanyard header that could
                  reach the app is still refused.
                enum:
                - Enforce
                - Audit
                type: string
              resource:
                description: |-
                  resource is its identifier, and the aud of its tokens. It must be on a Service name of this namespace, such as
                  http://orders.shop.svc, or within a prefix that the server's resourceOwners gives to this namespace. If two
                  resources have the same URL, the older keeps it, even while it is not Ready.
                maxLength: 2048
                pattern: ^https?://[^\s/?#@]+(/[^\s?#]*)?$
                type: string
              routes:
                description: |-
                  routes say what each request needs. The most specific decides: one with a tool, for a POST to its own path, then an
                  exact path, then the longer path, then a named method. If there are any, a request that matches none is refused.
                  Without them, each request needs a good token and no particular scope.
                items:
                  description: Route says what some requests need. With neither public
                    nor scopes, any good token will do.
                  properties:
                    approval:
                      description: |-
                        approval, if it is EachCall, needs the person in the token's subject to approve each call on the server's page. The
                        first try is refused with that page's URL, and after approval the same call passes once. It covers the method, the
                        URL, the body and its Content-Type, and the headers Mcp-Param-*, If-Match, If-None-Match, If-Unmodified-Since,
                        Content-Range, Prefer, Depth, Destination, If and Overwrite. Of a tool call's body it covers the params, without the
                        parts of _meta that only describe the client or the attempt. A call for no person is refused, as is one that is not
                        text of at most 16 KiB, or whose body the verifier cannot see. So is one that is in a batch or overrides its method.
                        Each try asks the server, and gets 503 while that is away. A standalone verifier and an external server take no such
                        route.
                      enum:
                      - EachCall
                      type: string
                    exact:
                      description: exact leaves out the paths below path.
                      type: boolean
                    methods:
                      description: |-
                        methods are those that it covers. The default is all. GET includes HEAD. So that guarding POST does not leave
                        DELETE open, a route for one unsafe method also guards the others, unless they have a route that is as specific.
                      items:
                        description: HTTPMethod is a method in capitals.
                        maxLength: 32
                        pattern: ^[A-Z]+(-[A-Z]+)*$
                        type: string
                        x-kubernetes-validations:
                        - message: to cover every method, leave methods out
                          rule: self != 'ANY' && self != 'ALL'
                      maxItems: 16
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                    path:
                      description: |-
                        path is the whole path from the root, even if the resource's URL has a path. It covers all below it, by whole
                        segments, so /orders covers /orders/7 but not /orders2. It takes no wildcard.
                      maxLength: 512
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - message: must be a plain path that begins with a slash; it
                          covers all below it, so it takes no wildcard
                        rule: self.matches('^/[^][*{}<>?#;[:space:]]*$') && !self.contains('//')
                          && !self.contains('/:')
                    public:
                      description: |-
                        public lets a request pass with no token. It goes on doing so while the node agent is away, once the verifier has
                        heard from it.
                      type: boolean
                    requirePerson:
                      description: |-
                        requirePerson keeps it to calls for a person: the token's subject must have the profile user, which a trusted
                        issuer's subjectProfile gives. A pod that acts for itself is refused.
                      type: boolean
                    scopes:
                      description: scopes are all needed. Each must be in spec.scopes.
                      items:
                        description: Scope is one OAuth scope value (RFC 6749, section
                          3.3).
                        maxLength: 256
                        pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                        type: string
                      maxItems: 16
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                    tool:
                      description: |-
                        tool keeps it to MCP calls of that tool. Every body at path must then be JSON-RPC of at most 4 MiB. Where a verifier
                        cannot see the body, as at a gateway or in a WebSocket, a request needs all that any tool at its path needs. A body
                        is refused unless it is application/json in UTF-8, and if it repeats a member, spells one in another case, has
                        trailing data, or disagrees with Mcp-Method or Mcp-Name. A batch needs all that its messages need. For a request
                        other than a POST to path, this route adds to the others.
                      maxLength: 128
                      minLength: 1
                      pattern: ^[^*[:space:][:cntrl:]]+$
                      type: string
                  required:
                  - path
                  type: object
                  x-kubernetes-validations:
                  - message: a public route cannot have scopes, a tool or requirePerson
                    rule: '!(has(self.public) && self.public) || !(has(self.scopes)
                      || has(self.tool) || (has(self.requirePerson) && self.requirePerson))'
                  - message: a route with a tool covers every method, and cannot name
                      any
                    rule: '!(has(self.tool) && has(self.methods))'
                  - message: a public route cannot need approval
                    rule: '!(has(self.public) && self.public && has(self.approval))'
                maxItems: 128
                type: array
                x-kubernetes-list-type: atomic
              scopeDescriptions:
                additionalProperties:
                  description: ScopeDescription says in a few words what a scope allows.
                  maxLength: 256
                  minLength: 1
                  type: string
                description: scopeDescriptions tell a person what each of its scopes
                  allows, such as "See your orders".
                maxProperties: 128
                type: object
              scopes:
                description: scopes are those that it knows. A scope's name means
                  nothing at another resource.
                items:
                  description: Scope is one OAuth scope value (RFC 6749, section 3.3).
                  maxLength: 256
                  pattern: ^[\x21\x23-\x5B\x5D-\x7E]+$
                  type: string
                maxItems: 128
                type: array
                x-kubernetes-list-type: set
              servedBy:
                description: servedBy names the OAuthClients of this namespace that
                  may verify, introspect and exchange its tokens.
                items:
                  description: ObjectName is the name of a Kubernetes object.
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  type: string
                maxItems: 16
                type: array
                x-kubernetes-list-type: set
              tokenFormat:
                default: JWT
                description: tokenFormat is the form of its tokens. An Opaque one
                  must be introspected.
                enum:
                - JWT
                - Opaque
                type: string
              urls:
                description: |-
                  urls are where else it is called, under the same rule of ownership. The longest prefix of a URL wins. Here and in
                  resource, orders.shop.svc also covers orders.shop, and orders within shop, unless that host is in resourceOwners or
                  is Lanyard's own. http://*.db.shop.svc covers each pod of the headless Service db by name, and is the only kind of
                  wildcard. A short name could be a public host, so a caller in another namespace must write the .svc for https, and
                  for a pod whose name does not end in a number.
                items:
                  description: ResourceURL is an absolute http or https URL with no
                    user, query or fragment.
                  maxLength: 2048
                  pattern: ^https?://[^\s/?#@]+(/[^\s?#]*)?$
                  type: string
                maxItems: 16
                type: array
                x-kubernetes-list-type: set
              verification:
                default: Local
                description: |-
                  verification is Local, which checks a JWT with the server's keys, hears of a revocation within 2 seconds and goes
                  on while the server is down, or Online, which also asks the server about every request. That sees a revocation
                  at once, and refuses when the server stays down.
                enum:
                - Local
                - Online
                type: string
            required:
            - resource
            type: object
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
                description: issuer is the iss value of its tokens.
                type: string
              nestedPaths:
                description: |-
                  nestedPaths are the paths below its own at which a client in servedBy has, or once had, another resource. When
                  that one is gone, requests there are refused until a resource of the client declares the path again, or inherits it.
                items:
                  description: NestedPath is a path that does not fall to the resource
                    above it.
                  properties:
                    client:
                      description: client names the OAuthClient that serves both.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                    path:
                      description: path is the whole path from the root.
                      maxLength: 8192
                      minLength: 1
                      type: string
                  required:
                  - client
                  - path
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-type: atomic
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
