# The chart with its default values, in the namespace lanyard-system. Apply ../crd first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - lanyard.yaml
configurations:
  - images.yaml
