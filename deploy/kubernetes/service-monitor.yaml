# The job takes the service's name, streamd, which the rules select by.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: streamd
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamd}
  endpoints:
    - port: http
      interval: 15s
      authorization:
        credentials: {name: streamd, key: token}
