# Build from the root of the checkout: docker build -f docker/Dockerfile -t sblmri .
FROM python:3.11-slim-bookworm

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
RUN python -c "from sblmri.solvers.step import warm_up; warm_up()"

EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["python", "/opt/sblmri/healthcheck.py", "8000"]
ENTRYPOINT ["sh", "/opt/sblmri/entrypoint.sh"]
CMD ["sblmri", "serve", "--host", "0.0.0.0", "--port", "8000"]
