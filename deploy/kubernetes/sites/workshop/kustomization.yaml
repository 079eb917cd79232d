# Copy this folder for each site. The Secret is made apart from it: see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gridkeel-workshop
resources: [../../base, namespace.yaml, egress.yaml]
configMapGenerator:
  - name: gridkeel-site
    files: [site.toml] # and any file that it names
images:
  - name: gridkeel
    newTag: 0.1.0
# To pull from your own registry, add `newName` above, and this:
# patches:
#   - target: { kind: Deployment }
#     patch: '[{"op": "replace", "path": "/spec/template/spec/containers/0/imagePullPolicy", "value": "IfNotPresent"}]'
