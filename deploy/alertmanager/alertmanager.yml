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
    #     title: '{{ .CommonLabels.alertname }}: {{ len .Alerts.Firing }} firing, {{ len .Alerts.Resolved }} resolved'
    #     title_link: '{{ (index .Alerts 0).GeneratorURL }}'
    #     # Slack would take <...> in an address's name or label for a link or a mention.
    #     text: |-
    #       {{ range .Alerts }}{{ if eq .Status "resolved" }}Resolved{{ else }}{{ .Labels.severity | title }}{{ end }}: {{ .Annotations.summary | reReplaceAll "&" "&amp;" | reReplaceAll "<" "&lt;" | reReplaceAll ">" "&gt;" }} <{{ .GeneratorURL }}|Evidence>
    #       {{ end }}
  - name: nobody

inhibit_rules:
  - source_matchers: ['alertname =~ "StreamdDown|StreamdSourceDisconnected"']
    target_matchers: ['alertname =~ "StreamdNoEvents|StreamdFallingBehind|StreamdOverloaded"']
    equal: [instance]
