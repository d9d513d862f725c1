# Routes that ask "lanyard proxy --inbound 127.0.0.1:14003 --authorizer traefik" about each request to an app on port 8081.
http:
  middlewares:
    lanyard:
      forwardAuth:
        address: http://127.0.0.1:14003
        trustForwardHeader: false
        authResponseHeaders: [Lanyard-Subject, Lanyard-Actors, Lanyard-Client, Lanyard-Scope, Lanyard-Subject-Token,
          Lanyard-Claims, Lanyard-Subject-Profiles, Lanyard-Actor-Profiles, Authorization]
  routers:
    orders: {rule: "PathPrefix(`/`)", middlewares: [lanyard], service: orders}
    metadata: {rule: "PathPrefix(`/.well-known/oauth-protected-resource`)", service: lanyard}
  services:
    orders: {loadBalancer: {servers: [{url: "http://127.0.0.1:8081"}]}}
    lanyard: {loadBalancer: {servers: [{url: "http://127.0.0.1:14003"}]}}
