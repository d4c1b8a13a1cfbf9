# Feeds the topic from a node. It keeps no state: it goes on from the end of the topic.
# kubectl create secret generic streamd-node --from-literal=url=http://USER:PASSWORD@bitcoind:8332
apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamd-producer
  labels: {app.kubernetes.io/name: streamd-producer}
spec:
  replicas: 1
  strategy: {type: Recreate} # only one may write to the topic
  selector:
    matchLabels: {app.kubernetes.io/name: streamd-producer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamd-producer}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: producer
          image: streamd
          args: [produce, --config, /etc/streamd/config/streamd.toml]
          env:
            - name: STREAMD_NODE_URL
              valueFrom: {secretKeyRef: {name: streamd-node, key: url}}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/streamd/config, readOnly: true}
      volumes:
        - {name: config, configMap: {name: streamd}}
