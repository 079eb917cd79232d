# All else is refused, so each site must allow its own devices and database.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gridkeel
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gridkeel }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: gridkeel }
        - namespaceSelector:
            matchLabels: { gridkeel-client: "true" }
      ports:
        - { protocol: TCP, port: 8000 }
  egress:
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: gridkeel }
      ports:
        - { protocol: TCP, port: 8000 }
    - to:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: kube-system }
      ports:
        - { protocol: UDP, port: 53 }
        - { protocol: TCP, port: 53 }
