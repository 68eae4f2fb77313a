# A one-machine trial: Kafka, the topics, two workers, alarms on the log, and a simulated plant. See docs/docker.md.
x-brsl: &brsl
  build:
    context: .
    dockerfile: docker/Dockerfile
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    BRSL_BROKERS: kafka:19092
  secrets:
    - {source: plant, target: /etc/brsl/plant.toml}
  depends_on:
    topics:
      condition: service_completed_successfully

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka-data:/var/lib/kafka/data
    environment:
      CLUSTER_ID: YnJzbC1jb21wb3NlLTAwMQ
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      retries: 8
      start_period: 30s

  topics:
    <<: *brsl
    command: [topics, /etc/brsl/plant.toml]
    depends_on:
      kafka:
        condition: service_healthy

  worker:
    <<: *brsl
    command: [worker, /etc/brsl/plant.toml, --data-dir, /data/worker, --host, 0.0.0.0, --log-format, json]
    restart: unless-stopped
    stop_grace_period: 1m
    deploy:
      replicas: 2
    ports:
      - 127.0.0.1:6066-6073:6066
    volumes:
      # Anonymous, so that each worker gets its own. A lost one is rebuilt from Kafka.
      - /data
    healthcheck:
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 6066); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
      interval: 15s
      timeout: 10s
      retries: 4
      start_period: 3m

  alarms:
    <<: *brsl
    command: [alarms, /etc/brsl/plant.toml]
    restart: unless-stopped

  replay:
    <<: *brsl
    command: [replay, /etc/brsl/plant.toml, --benchmark, powerplant-switch, --units, "8", --speed, "10"]

# Not secret. As a volume, a bare name would be a named volume, and a mistyped path a new directory.
secrets:
  plant:
    file: ${BRSL_PLANT:-./docker/plant.toml}

volumes:
  kafka-data:
