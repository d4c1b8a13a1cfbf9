# From the repository's root: docker build -f deploy/Dockerfile -t streamd .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY connectors connectors
COPY streamd streamd
RUN python -m venv /opt/streamd \
    && /opt/streamd/bin/pip install --no-cache-dir -c constraints.txt ".[avro,confluent]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --no-create-home --home-dir /var/lib/streamd streamd \
    && install -d -o streamd -g streamd /var/lib/streamd
COPY --from=build /opt/streamd /opt/streamd
# Kernels are compiled for the processor at hand, so their cache lives on the volume.
ENV PATH=/opt/streamd/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/streamd/kernels \
    STREAMD_STATE_DIRECTORY=/var/lib/streamd/state \
    STREAMD_SERVER_LISTEN=0.0.0.0:9464
USER 10001:10001
WORKDIR /var/lib/streamd
VOLUME /var/lib/streamd
EXPOSE 9464
HEALTHCHECK --start-period=10m CMD ["python", "-c", \
    "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/-/healthy', timeout=10)"]
ENTRYPOINT ["streamd"]
CMD ["run"]
