apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gridkeel-site
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gridkeel }
  policyTypes: [Egress]
  egress:
    - to: # the controller in site.toml
        - ipBlock: { cidr: 192.0.2.10/32 }
      ports:
        - { protocol: TCP, port: 4840 }
    - to: # PostgreSQL. If it is in the cluster, select its pods instead.
        - ipBlock: { cidr: 198.51.100.10/32 }
      ports:
        - { protocol: TCP, port: 5432 }
