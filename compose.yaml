# docker compose up                      the service, on http://127.0.0.1:8000
# docker compose --profile demo up       and a phantom streamed into it
# SBLMRI_SCHEDULER=tcp://scheduler:8786 docker compose --profile cluster up
#                                        solving on a Dask scheduler's two workers
# docker compose exec server cat secrets/token
#                                        the API token, which the page asks for

x-sblmri: &sblmri
  build:
    context: .
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "5"}

x-access: &access
  SBLMRI_TOKEN: ${SBLMRI_TOKEN:-}
  SBLMRI_ALLOW_NO_TOKEN: ${SBLMRI_ALLOW_NO_TOKEN:-}

services:
  server:
    <<: *sblmri
    user: "10001"
    ports: ["127.0.0.1:${SBLMRI_PORT:-8000}:8000"]
    environment:
      <<: *access
      SBLMRI_ALLOWED_HOSTS: server,${SBLMRI_ALLOWED_HOSTS:-}
      SBLMRI_SCHEDULER: ${SBLMRI_SCHEDULER:-}
      SBLMRI_RETENTION_DAYS: ${SBLMRI_RETENTION_DAYS:-}
    volumes:
      - data:/var/lib/sblmri/data
      - secrets:/var/lib/sblmri/secrets
    networks: [default, cluster]
    healthcheck:
      test: ["CMD", "python", "/opt/sblmri/healthcheck.py", "8000"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  demo:
    <<: *sblmri
    profiles: [demo]
    command: ["sblmri", "demo", "--url", "http://server:8000"]
    restart: "no"
    environment: *access
    volumes: ["secrets:/var/lib/sblmri/secrets:ro"]
    depends_on:
      server: {condition: service_healthy}
    healthcheck: {disable: true}

  scheduler:
    <<: *sblmri
    profiles: [cluster]
    command: dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
    networks: [cluster]
    healthcheck: {disable: true}

  worker:
    <<: *sblmri
    profiles: [cluster]
    command: dask worker tcp://scheduler:8786 --nthreads ${SBLMRI_THREADS:-2} --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0
    deploy: {replicas: 2}
    depends_on: [scheduler]
    networks: [cluster]
    healthcheck: {disable: true}

networks:
  # Whoever reaches Dask can run code on it, so this network has no published port and no way out.
  cluster: {internal: true}

volumes:
  data:
  secrets:
