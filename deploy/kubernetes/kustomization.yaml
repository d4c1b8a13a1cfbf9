# kubectl create secret generic streamd --from-literal=token="$(openssl rand -hex 32)"
# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  # - producer.yaml  # to feed the topic from a node
  # - service-monitor.yaml  # with the Prometheus Operator
configMapGenerator:
  - name: streamd
    files: [streamd.toml]
images:
  - name: streamd
    newName: streamd # where you pushed the image of deploy/Dockerfile
    newTag: 0.1.0
