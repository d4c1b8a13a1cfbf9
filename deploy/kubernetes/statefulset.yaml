apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamd
  labels: {app.kubernetes.io/name: streamd}
spec:
  replicas: 1 # each replica would read every partition and raise every alert
  serviceName: streamd
  podManagementPolicy: Parallel # so that a mended config replaces a pod that never became ready
  selector:
    matchLabels: {app.kubernetes.io/name: streamd}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamd}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 300 # for the last checkpoint
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: streamd
          image: streamd
          args: [run, --config, /etc/streamd/config/streamd.toml, --threads, "2"]
          ports:
            - {name: http, containerPort: 9464}
          resources: # see the sizing in docs/scaling.md
            requests: {cpu: "2", memory: 16Gi}
            limits: {memory: 16Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe:
            httpGet: {path: /-/healthy, port: http}
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            timeoutSeconds: 10
          volumeMounts:
            - {name: state, mountPath: /var/lib/streamd}
            - {name: config, mountPath: /etc/streamd/config, readOnly: true}
            - {name: secrets, mountPath: /etc/streamd/secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: streamd}}
        - {name: secrets, secret: {secretName: streamd, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
