# Prometheus, streamd and Alertmanager on one machine.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: streamd # the rules and the Grafana dashboard select by this name
    static_configs:
      - targets: ["127.0.0.1:9464"]
    # With server.token_file set:
    # authorization:
    #   credentials_file: /etc/prometheus/streamd-token
