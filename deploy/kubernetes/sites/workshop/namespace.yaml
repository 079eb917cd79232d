apiVersion: v1
kind: Namespace
metadata:
  name: gridkeel-workshop
  labels:
    pod-security.kubernetes.io/enforce: restricted
