# A whole stack on one machine, published on loopback only: docker compose -f deploy/compose.yaml up
name: streamd

services:
  streamd:
    build: {context: .., dockerfile: deploy/Dockerfile}
    image: streamd
    environment:
      STREAMD_KAFKA_BROKERS: kafka:19092
      STREAMD_KAFKA_TOPICS: payments
      STREAMD_KAFKA_DEAD_LETTER_TOPIC: payments-refused
      STREAMD_ALERTS_ALERTMANAGER: http://alertmanager:9093
      STREAMD_DASHBOARD_URL: http://127.0.0.1:9464
      # Only this stack and this machine can reach the port. Set a token before publishing it wider.
      STREAMD_SERVER_ALLOW_ANONYMOUS: "true"
    ports: ["127.0.0.1:9464:9464"]
    volumes: [streamd:/var/lib/streamd]
    tmpfs: [/tmp]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 5m
    restart: unless-stopped
    depends_on: [kafka]

  # Feeds the topic from your node: NODE_URL=http://USER:PASSWORD@HOST:8332, and --profile node.
  producer:
    image: streamd
    profiles: [node]
    command: [produce]
    environment:
      STREAMD_NODE_URL: ${NODE_URL:-}
      STREAMD_KAFKA_BROKERS: kafka:19092
      STREAMD_KAFKA_TOPICS: payments
    healthcheck: {disable: true} # the image's asks the daemon
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    depends_on: [kafka, streamd]

  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,STACK://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,STACK://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,STACK:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: [kafka:/var/lib/kafka/data]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus/compose.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamd.json
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    restart: unless-stopped

volumes:
  alertmanager:
  kafka:
  prometheus:
  streamd:
