openapi: 3.0.3
info:
  title: The Lanyard socket
  version: v1
  license: {name: Apache-2.0}
  description: >-
    HTTP on the Unix socket /var/run/lanyard/api.sock, or the one that LANYARD_SOCKET names. Whoever can connect is the
    pod. A body is a JSON object or a form, and a name in it that is a near miss of a known one is refused. Answers may
    gain members, so ignore those that you do not know.
servers:
  - {url: "http://lanyard", description: The host is not looked at.}
security: []

paths:
  /v1/identity:
    get:
      operationId: identity
      summary: Say who the pod is
      responses:
        "200":
          description: The pod and the OAuthClients that select it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Identity"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/token:
    post:
      operationId: token
      summary: Get a token that is bound to the pod's key
      description: The node agent caches and renews it, and drops it as soon as it hears of its revocation.
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/TokenRequest"}}
      responses:
        "200":
          description: A token response, perhaps from the node agent's cache, which renews a token at 60 to 75 percent of its life.
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/headers:
    post:
      operationId: headers
      summary: Get the headers for one request to an API
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/HeadersRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/HeadersRequest"}}
      responses:
        "200":
          description: Send them all. They are header lines if Accept has text/plain and not JSON.
          headers:
            Lanyard-Revocation-Handle:
              description: Set for a token of another cluster, here and at /v1/token. While the call is open, ask /v1/revoked about it.
              schema: {type: string}
          content:
            application/json: {schema: {$ref: "#/components/schemas/Headers"}}
            text/plain: {schema: {type: string}}
        default: {$ref: "#/components/responses/Error"}
  /v1/locate:
    post:
      operationId: locate
      summary: Find the resource that is declared at a URL
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/LocateRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/LocateRequest"}}
      responses:
        "200":
          description: It is empty if there is none.
          content: {application/json: {schema: {$ref: "#/components/schemas/Location"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/origin:
    post:
      operationId: origin
      summary: Find whether any resource is declared at a URL's origin, under whatever path
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/LocateRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/LocateRequest"}}
      responses:
        "200":
          description: It has only the origin, and is empty if there is none. No resource there is refused.
          content: {application/json: {schema: {$ref: "#/components/schemas/Location"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/proof:
    post:
      operationId: proof
      summary: Get a DPoP proof for one request
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/ProofRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/ProofRequest"}}
      responses:
        "200":
          description: The value of a DPoP header.
          content: {application/json: {schema: {$ref: "#/components/schemas/Proof"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/assertion:
    post:
      operationId: assertion
      summary: Get a fresh client instance assertion
      parameters: [{$ref: "#/components/parameters/OwnProof"}]
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/AssertionRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/AssertionRequest"}}
      responses:
        "200":
          description: It is good for one request to the client's authorization server.
          content: {application/json: {schema: {$ref: "#/components/schemas/Assertion"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/attestation:
    post:
      operationId: attestation
      summary: Get a client attestation and a proof of possession
      parameters: [{$ref: "#/components/parameters/OwnProof"}]
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/AttestationRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/AttestationRequest"}}
      responses:
        "200":
          description: The attestation may be reused, and the PoP may not.
          content: {application/json: {schema: {$ref: "#/components/schemas/Attestation"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/authorize:
    post:
      operationId: authorize
      summary: Begin a user's sign-in
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/AuthorizeRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/AuthorizeRequest"}}
      responses:
        "200":
          description: Finish at /v1/token, with the grant_type authorization_code.
          content: {application/json: {schema: {$ref: "#/components/schemas/Authorization"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/verify:
    post:
      operationId: verify
      summary: Verify a request that the pod has received, and use its proof up
      parameters:
        - name: Retry-Key
          in: header
          description: >-
            A random secret that is new for each request to verify, and never taken from that request. With the same one the
            verification can be sent again, if its answer was lost or was 503.
          schema: {type: string, minLength: 22}
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/VerifyRequest"}}
          application/x-www-form-urlencoded:
            schema: {$ref: "#/components/schemas/VerifyRequest"}
            encoding: {headers: {contentType: application/json}}
      responses:
        "200":
          description: The verdict, also on a request that is refused. Serve the request only if active is true.
          content: {application/json: {schema: {$ref: "#/components/schemas/Verdict"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/approval:
    post:
      operationId: approval
      summary: Ask whether a person has approved a call, and use that approval up
      description: It is for a pod that applies its routes itself. /v1/verify asks unaided.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/ApprovalRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/ApprovalRequest"}}
      responses:
        "200":
          description: Serve the call only if state is approved.
          content: {application/json: {schema: {$ref: "#/components/schemas/Approval"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/resources:
    get:
      operationId: resources
      summary: List the resources that the pod serves
      responses:
        "200":
          description: Each Ready ProtectedResource whose servedBy names an OAuthClient of the pod.
          content: {application/json: {schema: {$ref: "#/components/schemas/Resources"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/resources/watch:
    post:
      operationId: watchResources
      summary: Wait for a change to the resources that the pod serves, or to their servers' keys
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/WatchResourcesRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/WatchResourcesRequest"}}
      responses:
        "200":
          description: The resources, as soon as they have another version, or else after 15 seconds.
          content: {application/json: {schema: {$ref: "#/components/schemas/Resources"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/revoked/watch:
    post:
      operationId: watchRevocations
      summary: Wait until some tokens may have been revoked
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/WatchRevocationsRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/WatchRevocationsRequest"}}
      responses:
        "200":
          description: Which tokens to ask /v1/revoked about, as soon as there may be any, or else after 15 seconds. Ask also about each token that has expired with a request open.
          content: {application/json: {schema: {$ref: "#/components/schemas/RevocationNews"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/revoked:
    post:
      operationId: revoked
      summary: Ask which tokens of open requests have been revoked since they were verified
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/RevokedRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/RevokedRequest"}}
      responses:
        "200":
          description: What the node agent knows now. It answers at once, and keeps nothing of the question.
          content: {application/json: {schema: {$ref: "#/components/schemas/Revoked"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/certificate:
    post:
      operationId: certificate
      summary: Get the pod's X.509-SVID, and the CAs of all pods
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/CertificateRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/CertificateRequest"}}
      responses:
        "200":
          description: The node agent keeps the key, and renews the certificate while the pod goes on asking.
          content: {application/json: {schema: {$ref: "#/components/schemas/CertificateChain"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/handshake:
    post:
      operationId: handshake
      summary: Sign one TLS 1.3 handshake with the key of the pod's certificate
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/HandshakeRequest"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/HandshakeRequest"}}
      responses:
        "200":
          description: Any other message is refused.
          content: {application/json: {schema: {$ref: "#/components/schemas/HandshakeSignature"}}}
        default: {$ref: "#/components/responses/Error"}

components:
  parameters:
    OwnProof:
      name: DPoP
      in: header
      description: With workload.ownKeys, a proof for this POST. Its key is then bound instead of the node agent's.
      schema: {type: string}
  responses:
    Error:
      description: 429 and 503 mean "not yet". Any other 4xx means "not as configured".
      headers:
        Retry-After: {description: Seconds to wait after a 429 or 503., schema: {type: integer}}
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    ClientName:
      type: string
      description: >-
        The name of an OAuthClient. It is needed only if several select the pod. Even then, a request with an access_token
        gets the one whose key that shows, and a request for a resource or its URL the pod's one client at that server.
    Targets: {type: array, items: {type: string}, description: One value may also be sent as a string.}
    Scope: {type: string, description: Scopes separated by spaces.}
    Error:
      type: object
      required: [error]
      properties:
        error: {type: string, description: An OAuth error code.}
        error_description: {type: string, description: What to change.}
    Identity:
      type: object
      required: [subject, clients]
      properties:
        subject: {type: string}
        clients: {type: array, items: {$ref: "#/components/schemas/ClientIdentity"}}
        revoked: {type: boolean, description: An InstanceRevocation names the pod. A pod that serves an API should then fail its readiness probe.}
    ClientIdentity:
      type: object
      required: [name]
      properties:
        name: {type: string}
        client_id: {type: string}
        authorization_server: {type: string}
        jkt: {type: string, description: The thumbprint of the pod's key for this client.}
        refusal: {$ref: "#/components/schemas/Error"}
    Agent:
      type: string
      pattern: "^[a-z0-9]([a-z0-9_-]{0,61}[a-z0-9])?$"
      description: >-
        Acts as this named sub-agent of the pod, which never gets more than the pod. may_act cannot name one, and a hand-off
        stays with the name that first used it.
    TokenRequest:
      type: object
      description: >-
        With neither resource nor audience, the server takes the one resource that has a rule for the client, and refuses if
        there are several. A token for several resources has a scope only if each of them that knows the scope allows it.
        Further members are parameters of grant_type, such as code, code_verifier, refresh_token or assertion. They go to the
        server, except those that say who is asking. The pod's own token may allow more than a user's, so a likely slip is
        refused, such as an empty subject_token or a Lanyard header. If an external server needs a parameter that looks like
        a token, set grant_type to client_credentials.
      additionalProperties: true
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        resource: {$ref: "#/components/schemas/Targets"}
        audience: {$ref: "#/components/schemas/Targets"}
        scope: {$ref: "#/components/schemas/Scope"}
        agent: {$ref: "#/components/schemas/Agent"}
        subject_token: {type: string, minLength: 1, description: Makes it a token exchange.}
        subject_token_type: {type: string, description: Inferred if it is left out.}
        requested_token_type: {type: string}
        may_act: {type: string, description: "Asks for a hand-off to a client, as namespace/name, or to an instance."}
        certificate_thumbprint: {type: string, description: "The x5t#S256 of the pod's certificate, to bind the token to. For /v1/token only. The result is a copy of the DPoP token, with the same jti, rights and expiry, and whatever ends one ends both."}
        refused_token: {type: string, description: "An access token that an API answered with invalid_token. If it is the cached one, the node agent gets another, at most once in 5 seconds."}
        grant_type: {type: string}
    Token:
      type: object
      required: [access_token, token_type]
      properties:
        access_token: {type: string}
        issued_token_type: {type: string}
        token_type: {type: string, enum: [DPoP, N_A]}
        expires_in: {type: integer, description: The seconds that are left.}
        refresh_token: {type: string}
        scope: {$ref: "#/components/schemas/Scope"}
    HeadersRequest:
      description: Without access_token the node agent gets a token, for the resource at url unless another is named. It notices a change to that resource within 5 seconds.
      allOf:
        - $ref: "#/components/schemas/ProofRequest"
        - $ref: "#/components/schemas/TokenRequest"
        - type: object
          properties:
            challenge: {type: string, description: The last OAuth-Client-Attestation-Challenge that the API sent.}
            refused_attestation: {type: string, description: "An attestation that the API answered with use_fresh_attestation. The node agent gets another, unless it is less than a second old."}
    Headers:
      type: object
      description: It is empty if the resource is in Audit mode and the pod can get no token. Send the request as it is.
      properties:
        Authorization: {type: string}
        DPoP: {type: string}
        OAuth-Client-Attestation: {type: string, description: Only for a resource with attesters.}
        OAuth-Client-Attestation-PoP: {type: string, description: Only for a resource with attesters.}
    LocateRequest:
      type: object
      required: [url]
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        url:
          type: string
          description: >-
            An http URL at which nothing is declared also finds its https twin. The answer is invalid_target if the
            resource there has no access rule for the client, and 503 with resource_not_ready if it is not Ready.
    Location:
      type: object
      properties:
        resource: {type: string, description: Its identifier.}
        client: {type: string, description: The OAuthClient that the pod calls it as.}
        origin: {type: string, description: "The scheme, host and port to call it at."}
        audit: {type: boolean, description: "It is in Audit mode, so a request for which no token is given is sent as it is."}
        path: {type: string, description: Where the resource begins at that origin.}
        served_by: {type: string, description: "The OAuthClients whose pods serve it, as namespace/name, separated by spaces."}
        revoked_servers: {type: string, description: "Digests of those of their pods that are revoked, separated by spaces."}
        certificate_bound: {type: boolean, description: It takes tokens that are bound to the pod's certificate.}
        keep_ms: {type: integer, description: For how many milliseconds the answer may be kept.}
        within: {type: string, description: A path at and below which every URL has the same answer.}
    ProofRequest:
      type: object
      required: [method, url]
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        method: {type: string}
        url: {type: string}
        access_token: {type: string, description: The token that the request presents.}
        nonce: {type: string, description: The last DPoP-Nonce that the recipient sent.}
    Proof:
      type: object
      required: [proof]
      properties:
        proof: {type: string}
    AssertionRequest:
      type: object
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        agent: {$ref: "#/components/schemas/Agent"}
        certificate: {type: string, description: "In PEM, for the key of the DPoP header. It is bound instead of that key."}
    Assertion:
      type: object
      required: [assertion, expires_in]
      properties:
        assertion: {type: string}
        expires_in: {type: integer}
    AttestationRequest:
      type: object
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        audience: {type: string, description: Who gets the PoP. The default is the client's authorization server.}
        challenge: {type: string, description: The last one that the audience gave.}
    Attestation:
      type: object
      required: [attestation, expires_in]
      properties:
        attestation: {type: string}
        pop: {type: string, description: Left out for a key of the pod's own.}
        expires_in: {type: integer}
    AuthorizeRequest:
      type: object
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        redirect_uri: {type: string, description: May be left out if the client has only one.}
        resource: {$ref: "#/components/schemas/Targets"}
        audience: {$ref: "#/components/schemas/Targets"}
        scope: {$ref: "#/components/schemas/Scope"}
        state: {type: string}
        bind: {type: boolean, description: Lets only this pod redeem the code.}
    Authorization:
      type: object
      required: [authorization_url, code_verifier]
      properties:
        authorization_url: {type: string, description: Where to send the user's browser.}
        code_verifier: {type: string, description: A secret to keep with that browser's session.}
    VerifyRequest:
      type: object
      required: [method, url]
      properties:
        method: {type: string}
        url: {type: string, description: "The request's URL, or its path and query, as the caller sent it."}
        headers:
          type: object
          description: All of them, since routes also heed those that override a method. Cookies may be left out.
          additionalProperties:
            oneOf: [{type: string}, {type: array, items: {type: string}}]
        body: {type: string, description: "For routes with a tool. Without it, the request needs all that any tool at its path needs."}
        no_body: {type: boolean, description: "Says that the request has no body. A route with approval needs this or body."}
        token_only: {type: boolean, description: "Leaves the resource's routes and mode to the pod."}
        scope: {type: string, description: "The scopes that the token must all have, separated by spaces."}
        client: {type: string, description: The name of the only OAuthClient whose resources to consider.}
        resource: {type: string, description: The identifier of the only resource to consider.}
        certificate: {type: string, description: "In PEM, the one whose key the caller proved in the TLS handshake."}
    ApprovalRequest:
      type: object
      required: [resource, access_token, authorization_details]
      properties:
        resource: {type: string, description: The identifier of the resource that the call is for.}
        access_token: {type: string, description: "The call's token, which the pod has verified."}
        authorization_details:
          type: string
          description: >-
            JSON that lists one call (RFC 9396), with the resource in locations, the method in actions, and the path with its
            query in identifier. The type https://lanyard.dev/call/mcp-tool adds tool and arguments, whose order counts. The
            type https://lanyard.dev/call/http adds content_type and body.
    Approval:
      type: object
      required: [state]
      properties:
        state: {type: string, enum: [pending, approved, denied]}
        interaction_uri: {type: string, description: The page at which the person decides.}
        expires_in: {type: integer, description: The seconds that they have left.}
        interval: {type: integer, description: The seconds that the caller should wait before it sends the call again.}
    Verdict:
      type: object
      description: If it is active, further members are the token's other claims.
      required: [active]
      additionalProperties: true
      properties:
        active: {type: boolean}
        pass_through: {type: boolean, description: "Serve the request although active is false, as one from nobody. Its route is public, or its resource is in Audit mode."}
        approval: {$ref: "#/components/schemas/Approval"}
        mcp_response: {type: string, description: JSON to send with the status 200 in place of the refusal of a tool call that lacks approval.}
        refusal_reason: {type: string, description: "A short name for why active is false, such as no_token."}
        resource: {type: string, description: The identifier of the resource that the request is for.}
        token_type: {type: string, enum: [DPoP, Bearer], description: The scheme for a challenge of your own.}
        resource_metadata: {type: string, description: The URL for a challenge of your own.}
        iss: {type: string}
        sub: {type: string}
        sub_profile: {type: string}
        client_id: {type: string}
        client_profile: {type: string}
        scope: {$ref: "#/components/schemas/Scope"}
        exp: {type: integer, format: int64}
        actors: {type: array, items: {$ref: "#/components/schemas/Actor"}, description: Who acts for sub. The first sent the request.}
        revocation_handle: {type: string, description: Stands for the token at /v1/revoked. It is absent unless a Lanyard server issued it.}
        reusable_until: {type: integer, format: int64, description: "In milliseconds since 1970. Until then the verdict on this certificate-bound token holds for other requests to the resource with the same certificate, unless the token is revoked or the version of the resources changes. That is 2 seconds for an opaque token, and never for a resource that is Online or has attesters."}
        status: {type: integer, description: The HTTP status to refuse with.}
        www_authenticate: {type: string, description: The WWW-Authenticate to refuse with.}
        dpop_nonce: {type: string, description: The DPoP-Nonce to refuse with.}
        attestation_challenge: {type: string, description: The OAuth-Client-Attestation-Challenge to refuse with.}
        error: {type: string}
        error_description: {type: string}
        cause: {type: string, description: "Explains a fault on this side. It is for the log, not for the caller."}
    CertificateRequest:
      type: object
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
    CertificateChain:
      type: object
      required: [chain, kid, bundle, refresh_in]
      properties:
        chain: {type: string, description: "In PEM, beginning with the pod's certificate."}
        kid: {type: string, description: Names the key at /v1/handshake.}
        bundle: {type: string, description: "The CAs of every pod's certificate, in PEM."}
        refresh_in: {type: integer, format: int64, description: The seconds after which to ask again.}
    HandshakeRequest:
      type: object
      required: [kid, message]
      properties:
        client: {$ref: "#/components/schemas/ClientName"}
        kid: {type: string}
        message: {type: string, format: byte, description: "The whole content that a CertificateVerify covers (RFC 8446, section 4.4.3), and not its hash."}
    HandshakeSignature:
      type: object
      required: [signature]
      properties:
        signature: {type: string, format: byte, description: "Of the scheme ecdsa_secp256r1_sha256, in DER."}
    RevokedRequest:
      type: object
      properties:
        handles: {type: string, description: "The revocation_handle of each token's verdict, with spaces between."}
        since: {type: string, description: "The as_of of the last answer after which all open requests had been checked. Without it, a node agent that has restarted cannot vouch for a token that expired long ago, and calls it revoked."}
    Revoked:
      type: object
      required: [revoked, version]
      properties:
        revoked: {type: array, items: {type: string}, description: The handles whose tokens have been revoked.}
        version: {type: string, description: "While it stays the same, so does the answer about each handle."}
        as_of: {type: string, description: How recent the answer is. Send it as since in the next request.}
    WatchRevocationsRequest:
      type: object
      properties:
        cursor: {type: string, description: That of the last answer. Without it the node agent answers at once.}
        since: {type: string, description: As at /v1/revoked.}
    RevocationNews:
      type: object
      required: [cursor]
      properties:
        cursor: {type: string}
        all: {type: boolean, description: Any token may have been revoked.}
        named: {type: string, description: "The handles that the server's stream of revocations has named, in the form that they have there. Unless all is set, only a token that rests on one of them may have been revoked."}
        as_of: {type: string, description: As at /v1/revoked.}
    WatchResourcesRequest:
      type: object
      properties:
        version: {type: string, description: That of the last answer. Without it the node agent answers at once.}
    UnreadyResource:
      type: object
      required: [resource, urls]
      properties:
        mode: {type: string, enum: [Enforce, Audit]}
        resource: {type: string}
        urls: {type: array, items: {type: string}}
    Actor:
      type: object
      required: [iss, sub]
      properties:
        iss: {type: string}
        sub: {type: string}
        sub_profile: {type: string}
    Resources:
      type: object
      required: [resources]
      properties:
        resources: {type: array, items: {$ref: "#/components/schemas/Resource"}}
        not_ready: {type: array, items: {$ref: "#/components/schemas/UnreadyResource"}, description: Those that the pod should serve and cannot. Requests at their URLs are refused.}
        session_key: {type: string, format: byte, description: "A secret of the pod's namespace, with which its pods bind sessions to their users."}
        version: {type: string, description: "Set by /v1/resources/watch. It changes with the resources and with their servers' keys."}
    Resource:
      type: object
      required: [resource, urls, metadata]
      properties:
        resource: {type: string, description: Its identifier.}
        urls: {type: array, items: {type: string}, description: "Where it is called, in every spelling."}
        clients: {type: array, items: {type: string}, description: The names of the pod's OAuthClients that serve it.}
        metadata: {$ref: "#/components/schemas/ResourceMetadata"}
        mode: {type: string, enum: [Enforce, Audit]}
        routes: {type: array, items: {$ref: "#/components/schemas/Route"}}
    Route:
      type: object
      description: One of the ProtectedResource's routes.
      required: [path]
      properties:
        path: {type: string}
        exact: {type: boolean}
        methods: {type: array, items: {type: string}}
        tool: {type: string}
        public: {type: boolean}
        scopes: {type: array, items: {type: string}}
        require_person: {type: boolean}
        approval: {type: string, enum: [EachCall]}
    ResourceMetadata:
      type: object
      description: The document of RFC 9728.
      required: [resource, authorization_servers]
      properties:
        resource: {type: string}
        authorization_servers: {type: array, items: {type: string}}
        scopes_supported: {type: array, items: {type: string}}
        bearer_methods_supported: {type: array, items: {type: string}}
        dpop_signing_alg_values_supported: {type: array, items: {type: string}}
        dpop_bound_access_tokens_required: {type: boolean}
        tls_client_certificate_bound_access_tokens: {type: boolean}
        actor_profile_required: {type: boolean}
        client_attestation_signing_alg_values_supported: {type: array, items: {type: string}}
        client_attestation_pop_signing_alg_values_supported: {type: array, items: {type: string}}
        client_attestation_pop_methods_supported: {type: array, items: {type: string}, description: It is there if each request needs a client attestation.}
        lanyard_mutual_tls: {type: boolean, description: The node agent never sets it. Set it only at a port that serves TLS with the pod's certificate.}
        lanyard_always_mutual_tls: {type: boolean, description: "Only an injected proxy sets it. In Enforce mode, callers then never go back to clear text."}
        lanyard_proxy: {type: boolean, description: Only the inbound proxy sets it.}
