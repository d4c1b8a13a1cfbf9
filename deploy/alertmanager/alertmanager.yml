# Findings, which streamd posts itself, go to investigators. Alerts about streamd, which come from
# Prometheus, go to operators. Give each receiver an integration: until then it notifies nobody.
route:
  receiver: operators
  group_by: [alertname]
  routes:
    - receiver: investigators
      matchers: ['finding != ""']
      group_wait: 5s
      group_interval: 1m
      repeat_interval: 24h
      routes:
        - receiver: nobody
          matchers: ['severity = "info"']

receivers:
  - name: operators
    # pagerduty_configs:
    #   - routing_key_file: /etc/alertmanager/pagerduty-key
  - name: investigators
    # slack_configs:
    #   - api_url_file: /etc/alertmanager/slack-url
    #     send_resolved: true
  - name: nobody

inhibit_rules:
  - source_matchers: ['alertname =~ "StreamdDown|StreamdSourceDisconnected"']
    target_matchers: ['alertname =~ "StreamdNoEvents|StreamdFallingBehind|StreamdOverloaded"']
    equal: [instance]
