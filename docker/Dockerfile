# Build from the root of the checkout: docker build -f docker/Dockerfile -t sblmri .
ARG BASE=python:3.11-slim-bookworm
# The Open Recon target builds on the first stage, or on a finished image of it that SERVICE names.
ARG SERVICE=service

FROM $BASE AS service

ENV PATH=/opt/sblmri/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/sblmri/cache \
    SBLMRI_DATA_DIR=/var/lib/sblmri/data \
    PYTHONUNBUFFERED=1

COPY docker/requirements.txt /opt/sblmri/
RUN python -m venv /opt/sblmri/venv \
    && /opt/sblmri/venv/bin/pip install --no-cache-dir --no-deps --only-binary :all: -r /opt/sblmri/requirements.txt

COPY pyproject.toml README.md LICENSE /opt/sblmri/source/
COPY core /opt/sblmri/source/core
COPY service /opt/sblmri/source/service
COPY frontend /opt/sblmri/source/frontend
COPY docker/entrypoint.sh docker/healthcheck.py /opt/sblmri/
RUN pip install --no-cache-dir --no-deps /opt/sblmri/source && pip check
# COPY keeps the checkout's modes, which under a strict umask would shut out the user below.
RUN chmod a+r /opt/sblmri/entrypoint.sh /opt/sblmri/healthcheck.py

# A new volume takes the owner of the folder on which it is mounted.
RUN mkdir -p /var/lib/sblmri/cache /var/lib/sblmri/data /var/lib/sblmri/secrets
RUN useradd --uid 10001 --home-dir /var/lib/sblmri --shell /usr/sbin/nologin sblmri && chown -R sblmri: /var/lib/sblmri
USER 10001
WORKDIR /var/lib/sblmri

# Compile the solver now. The cache stays writable, because another kind of processor compiles it again.
# Any user may read it: Apptainer runs an image as whoever starts it.
RUN python -c "from sblmri.solvers.step import warm_up; warm_up()" && chmod -R a+rX /var/lib/sblmri/cache

EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["python", "/opt/sblmri/healthcheck.py", "8000"]
ENTRYPOINT ["sh", "/opt/sblmri/entrypoint.sh"]
CMD ["sblmri", "serve", "--host", "0.0.0.0", "--port", "8000"]

# For Siemens Open Recon: docker/package-openrecon builds this target, and passes it openrecon.json in base64.
# The scanner chooses the network, so MRD is open to all of it.
FROM $SERVICE AS openrecon
ARG OPENRECON_METADATA
LABEL "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"=$OPENRECON_METADATA
ENV SBLMRI_MRD_PORT=9002 \
    SBLMRI_MRD_ALLOW=0.0.0.0/0 \
    SBLMRI_MRD_CONFIG="{\"output\": \"int16\"}" \
    SBLMRI_MAX_STORE_BYTES=8GiB \
    SBLMRI_RETENTION_DAYS=1
EXPOSE 9002

# The last stage is the default, and that stays closed to MRD.
FROM service
