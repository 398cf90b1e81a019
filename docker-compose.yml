# Needs POSTGRES_PASSWORD and STAGEWISE_ADMIN_KEY in the environment or in .env; see docs/operations.md.
x-settings: &settings
  STAGEWISE_DATABASE_URL: postgresql://stagewise@database/stagewise
  STAGEWISE_WEBHOOK_HOSTS: ${STAGEWISE_WEBHOOK_HOSTS:-}
  PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}

x-stagewise: &stagewise
  build: .
  restart: unless-stopped
  depends_on:
    database:
      condition: service_healthy

services:
  service:
    <<: *stagewise
    environment:
      <<: *settings
      STAGEWISE_ADMIN_KEY: ${STAGEWISE_ADMIN_KEY:?Set STAGEWISE_ADMIN_KEY to 32 or more random characters}
    ports:
      - 127.0.0.1:8000:8000

  worker: # docker compose up --scale worker=4
    <<: *stagewise
    command: ["stagewise", "worker"]
    environment: *settings
    healthcheck:
      disable: true

  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: stagewise
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
    volumes:
      - registry:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "stagewise"]
      interval: 5s
      retries: 20

volumes:
  registry:
