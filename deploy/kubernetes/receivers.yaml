# Several receivers behind one Service. They share nothing but the keys and, if you set one, the
# broker. Push the image from deploy/Dockerfile to your registry, name it below, and then:
#   kubectl create secret generic aoi-key --from-file=aoi.key
#   kubectl apply --server-side -f deploy/kubernetes/receivers.yaml
# Without --server-side, kubectl tells ports apart by number alone, and 7400 is here twice.
apiVersion: v1
kind: ConfigMap
metadata:
  name: aoi-receiver
data:
  receiver.toml: |
    url = ["udp://0.0.0.0:7400", "tcp://0.0.0.0:7400"]
    key-dir = "/keys"
    http = "0.0.0.0:9400"
    # Each pod has only its own senders' streams. A broker or a bucket brings them together.
    sink = ["none"]
    #sink = ["mqtt://mosquitto:1883"]
    #sink = ["nats://aoi@nats:4222/fleet?replicas=3&password_file=/etc/nats/password"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: aoi-receiver
spec:
  replicas: 3
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: aoi-receiver
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 5
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: receiver
          image: registry.example/aoi:0.3.0
          args: [receive, --config, /etc/aoi/receiver.toml]
          ports:
            - { name: udp, containerPort: 7400, protocol: UDP }
            - { name: tcp, containerPort: 7400, protocol: TCP }
            - { name: http, containerPort: 9400, protocol: TCP }
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 10
            timeoutSeconds: 5
          # No CPU limit: a throttled receiver holds up its ACKs, and that is age.
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/aoi, readOnly: true }
            - { name: key, mountPath: /keys, readOnly: true }
            - { name: nats, mountPath: /etc/nats, readOnly: true }
      volumes:
        - name: config
          configMap: { name: aoi-receiver }
        - name: key
          secret: { secretName: aoi-key, defaultMode: 0440 }
        - name: nats
          secret: { secretName: aoi-nats, defaultMode: 0440, optional: true }
---
# The balancer keeps each flow on one pod. When that pod goes, its senders open a new flow from a
# new port, and send their newest values to whichever pod answers.
apiVersion: v1
kind: Service
metadata:
  name: aoi-receiver
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector:
    app.kubernetes.io/name: aoi-receiver
  ports:
    - { name: udp, port: 7400, targetPort: udp, protocol: UDP }
    - { name: tcp, port: 7400, targetPort: tcp, protocol: TCP }
---
# Lists every pod for Prometheus, and keeps HTTP off the balancer. The job is:
#   - job_name: aoi
#     dns_sd_configs:
#       - { names: [aoi-metrics.default.svc.cluster.local], type: A, port: 9400 }
apiVersion: v1
kind: Service
metadata:
  name: aoi-metrics
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: aoi-receiver
  ports:
    - { name: http, port: 9400, targetPort: http, protocol: TCP }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: aoi-receiver
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: aoi-receiver
