apiVersion: v1
kind: Service
metadata:
  name: streamd
  labels: {app.kubernetes.io/name: streamd}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # the dashboard and metrics matter most while Kafka is away
  selector: {app.kubernetes.io/name: streamd}
  ports:
    - {name: http, port: 9464, targetPort: http}
