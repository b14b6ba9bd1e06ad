# Three gateways behind a TCP load balancer. docs/operations/install.md says what to change before you apply this.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: signalbox
spec:
  replicas: 3
  selector:
    matchLabels: {app: signalbox}
  strategy:
    # A new pod is ready before an old one sends its clients away.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: {app: signalbox}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      # More than the drain's delay and timeout together.
      terminationGracePeriodSeconds: 50
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: signalbox}
      containers:
        - name: signalbox
          image: signalbox
          env:
            - {name: SIGNALBOX_LISTEN, value: ":8080"}
            - {name: SIGNALBOX_METRICS, value: ":9090"}
            - name: SIGNALBOX_NATS_URL
              valueFrom: {secretKeyRef: {name: signalbox, key: nats-url}}
            - name: SIGNALBOX_JWT_SECRET
              valueFrom: {secretKeyRef: {name: signalbox, key: jwt-secret}}
            # Without a key, the gateway does not start.
            - {name: SIGNALBOX_ENABLE_JWT_AUTH, value: "true"}
            # A stopping pod serves on while the balancer learns that it is going.
            - {name: SIGNALBOX_DRAIN_DELAY, value: 15s}
            - {name: SIGNALBOX_DRAIN_TIMEOUT, value: 30s}
            # These three keep the gateway under the memory limit below.
            - {name: SIGNALBOX_MAX_CONNECTIONS, value: "100000"}
            - {name: SIGNALBOX_MAX_TOTAL_PENDING_BYTES, value: 128MiB}
            - {name: GOMEMLIMIT, value: 1200MiB}
            - {name: SIGNALBOX_LOG_FORMAT, value: json}
          ports:
            - {name: public, containerPort: 8080}
            - {name: metrics, containerPort: 9090}
          # The probes use the metrics listener, which still answers when the public one is full.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          # Liveness passes while NATS is away, also at the start: a restart would not bring NATS back.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # The gateway runs one event loop for each CPU of the limit. The kernel's sockets count as its memory too.
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: signalbox
spec:
  type: LoadBalancer
  # This keeps each client's address.
  externalTrafficPolicy: Local
  selector: {app: signalbox}
  ports:
    - {name: public, protocol: TCP, port: 80, targetPort: public}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: signalbox
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: signalbox}
