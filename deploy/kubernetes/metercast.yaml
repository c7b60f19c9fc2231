# One pod and one volume for each shard. docs/shards.md says how to use this.
apiVersion: v1
kind: ConfigMap
metadata:
  name: metercast
data:
  metercast.toml: |
    timezone = "Europe/Berlin"
    log_format = "json"
    sites = ["tower", "campus", "harbour"]  # add new ones at the end
    shards = 2                              # as `replicas`, and as in `--shard`

    [mqtt]
    url = "mqtt://mosquitto:1883"
    user = "metercast"

    [influxdb]
    url = "http://influxdb:8086"
    org = "metercast"

    [web]
    listen = "0.0.0.0:8420"
---
apiVersion: v1
kind: Service
metadata:
  name: metercast
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # the metrics of a shard in trouble are those that matter
  selector: { app: metercast }
  ports:
    - { name: web, port: 8420 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: metercast
spec:
  serviceName: metercast
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: metercast }
  template:
    metadata:
      labels: { app: metercast }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # or the Service would set METERCAST_ variables
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: metercast  # built from deploy/Dockerfile, and pushed to your registry
          args: ["run", "-c", "/etc/metercast/metercast.toml", "--shard", "$(SHARD)/2"]
          env:
            - name: SHARD
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" }
          envFrom:
            - secretRef: { name: metercast }
          ports:
            - { name: web, containerPort: 8420 }
          # Only a stalled shard calls for a restart, and /healthz also fails while the broker is away.
          readinessProbe:
            httpGet: { path: /healthz, port: web }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: 250m, memory: 1536Mi }  # for 10,000 meters a shard
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/metercast }
            - { name: config, mountPath: /etc/metercast, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: metercast } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOncePod]  # a block volume: SQLite's log is unsafe on a network file system
        resources:
          requests: { storage: 20Gi }
