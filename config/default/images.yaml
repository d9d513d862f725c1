# Makes an overlay's `images` reach the servers too, which the operator runs.
images:
  - kind: Deployment
    path: spec/template/metadata/annotations/lanyard.dev\/server-image
