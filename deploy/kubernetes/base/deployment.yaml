apiVersion: apps/v1
kind: Deployment
metadata:
  name: gridkeel
spec:
  replicas: 2 # a leader and a standby
  minReadySeconds: 15 # a new standby has caught up before the other pod goes
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } # a third pod would need a third node
  selector:
    matchLabels: { app.kubernetes.io/name: gridkeel }
  template:
    metadata:
      labels: { app.kubernetes.io/name: gridkeel }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add variables that start with GRIDKEEL_
      terminationGracePeriodSeconds: 30
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: gridkeel }
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: gridkeel
          image: gridkeel:0.1.0
          # Until a site names its own registry: an image of this name on a public one is a stranger's.
          imagePullPolicy: Never
          # With an empty URL each pod would have a history of its own, and both would write to the plant.
          command: [sh, -ec, ': "${GRIDKEEL_DATABASE_URL:?a pair needs PostgreSQL}"; exec gridkeel "$@"', gridkeel]
          # No --mode: a restart would undo an operator's hold.
          args: [serve, /etc/gridkeel/site.toml, --host, 0.0.0.0, --json]
          ports:
            - { name: http, containerPort: 8000 }
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: GRIDKEEL_ADDRESS
              value: http://$(POD_IP):8000
            # Named, so that a pod does not start without them.
            - name: GRIDKEEL_DATABASE_URL
              valueFrom:
                secretKeyRef: { name: gridkeel, key: GRIDKEEL_DATABASE_URL }
            - name: GRIDKEEL_TOKEN
              valueFrom:
                secretKeyRef: { name: gridkeel, key: GRIDKEEL_TOKEN }
          envFrom:
            - secretRef: { name: gridkeel } # also the passwords and tokens that the site file names
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          # Not /readyz, which fails while no unit answers. That would take the console away when it is most needed,
          # and boxes that report through the Service could never make the pod ready.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { cpu: "4", memory: 2Gi } # a core for each process, so that no cycle is throttled
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: site, mountPath: /etc/gridkeel, readOnly: true }
            - { name: data, mountPath: /var/lib/gridkeel }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: site
          configMap: { name: gridkeel-site }
        - name: data # the history is in PostgreSQL
          emptyDir: { sizeLimit: 256Mi }
        - name: tmp
          emptyDir: { sizeLimit: 256Mi }
