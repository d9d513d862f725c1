apiVersion: v1
kind: Namespace
metadata:
  name: lanyard-system
  labels:
    # The agent is not privileged, but no other level allows its hostPath volumes.
    pod-security.kubernetes.io/enforce: privileged
