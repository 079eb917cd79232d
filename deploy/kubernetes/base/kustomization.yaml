# One site's pair. A site adds its namespace, the ConfigMap `gridkeel-site`, the Secret `gridkeel` and its egress.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, services.yaml, disruption-budget.yaml, network-policy.yaml]
