apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gridkeel
spec:
  minAvailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: gridkeel }
