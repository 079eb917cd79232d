# For people and boxes. Either pod will do: a standby answers reads and relays commands.
apiVersion: v1
kind: Service
metadata:
  name: gridkeel
spec:
  selector: { app.kubernetes.io/name: gridkeel }
  ports:
    - { name: http, port: 8000, targetPort: http }
---
# For Prometheus, which must ask each pod, healthy or not.
apiVersion: v1
kind: Service
metadata:
  name: gridkeel-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: gridkeel }
  ports:
    - { name: http, port: 8000, targetPort: http }
