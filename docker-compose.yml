# The whole service on one Docker host; docs/how-to/cluster.md is its manual.
# POSTGRES_PASSWORD, RAY_AUTH_TOKEN and INBOX have no defaults: put them in .env.
name: venom-fleet

x-venom-fleet: &venom-fleet
  build: .
  user: "10001:10001"
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *venom-fleet
  shm_size: 1gb
  stop_grace_period: 1m
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it in .env}
  volumes:
    - pulses:/data/pulses:ro

x-timing: &timing
  interval: 15s
  timeout: 10s
  retries: 4
  start_period: 2m

services:
  postgres:
    image: postgres:15-bookworm
    # postgres, in numbers: Compose 2.40.1 takes no name in a service that has a config.
    user: "999:999"
    restart: unless-stopped
    command: [postgres, -c, listen_addresses=0.0.0.0, -p, "5432"]
    environment:
      PGDATA: /var/lib/postgresql/data
      POSTGRES_USER: venom
      POSTGRES_DB: catalog
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    configs:
      - source: mlflow-database
        target: /docker-entrypoint-initdb.d/mlflow.sql
        mode: 0444 # Compose 2.34 would let only root read it.
    volumes:
      - postgres:/var/lib/postgresql/data
    ports: ["127.0.0.1:5432:5432"]
    healthcheck:
      <<: *timing
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, venom, -d, mlflow]

  mlflow:
    <<: *venom-fleet
    command:
      # A new image may hold another version of MLflow, which would refuse the database.
      - venom-fleet
      - upgrade-mlflow
      - &mlflow-database postgresql+psycopg://venom@postgres:5432/mlflow
      - --
      - mlflow
      - server
      - --host=0.0.0.0
      - --port=5000
      - --workers=1
      - --allowed-hosts=mlflow:5000,localhost:5000,127.0.0.1:5000
      - --backend-store-uri
      - *mlflow-database
      - --artifacts-destination=/data/artifacts
    environment:
      # Apart from the URL, so that it needs no quoting and shows in no process list.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      MLFLOW_DISABLE_TELEMETRY: "true"
      MLFLOW_MODEL_CATALOG_URI: ""
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    volumes:
      - artifacts:/data/artifacts
    ports: ["127.0.0.1:5000:5000"]
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *timing
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:5000/health')"]

  ray-head:
    <<: *node
    command:
      - venom-fleet
      - node
      - --head
      - --host=ray-head
      - --port=6379
      - --cpus=${HEAD_CPUS:-0}
      - --ready-file=/tmp/head-ready
    healthcheck:
      <<: *timing
      test: [CMD, test, -f, /tmp/head-ready]

  # docker compose up --detach --scale ray-worker=4
  ray-worker:
    <<: *node
    command:
      - venom-fleet
      - node
      - --join=ray-head:6379
      - --cpus=${WORKER_CPUS:-2}
      - --ready-file=/tmp/worker-ready
    depends_on:
      ray-head: { condition: service_healthy }
    healthcheck:
      <<: *timing
      test: [CMD, test, -f, /tmp/worker-ready]

  # Ray takes jobs only from a node, so this is one that offers no CPU.
  scheduler:
    <<: *node
    command: [venom-fleet, node, "--join=ray-head:6379", --cpus=0, --gpus=0, --, venom-fleet, schedule]
    environment:
      RAY_AUTH_MODE: token
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it in .env}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      VENOM_FLEET_HOME: /data/home
      VENOM_FLEET_CATALOG_URL: postgresql://venom@postgres:5432/catalog
      VENOM_FLEET_MLFLOW_URI: http://mlflow:5000
      VENOM_FLEET_RAY_ADDRESS: ray-head:6379
      VENOM_FLEET_PULSE_DIR: /data/pulses
      VENOM_FLEET_NIGHTLY__INBOX: /data/inbox
      VENOM_FLEET_NIGHTLY__CRON: ${CRON:-}
      VENOM_FLEET_NIGHTLY__TIME_ZONE: ${TIME_ZONE:-}
    volumes:
      - home:/data/home
      - pulses:/data/pulses
      - ${INBOX:?set it in .env to the folder where manifests arrive}:/data/inbox:ro
    depends_on:
      postgres: { condition: service_healthy }
      mlflow: { condition: service_healthy }
      ray-head: { condition: service_healthy }
    healthcheck:
      <<: *timing
      test: [CMD, venom-fleet, schedule, --check]

configs:
  mlflow-database:
    content: CREATE DATABASE mlflow;

volumes:
  postgres:
  artifacts:
  home:
  pulses:
