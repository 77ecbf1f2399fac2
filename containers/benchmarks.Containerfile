# The benchmark functions as a UM-Bridge server. From the repository's root:
#   podman build -f containers/benchmarks.Containerfile -t pfgp-benchmarks .
ARG BASE=python:3.11-slim
FROM ${BASE}

RUN python3 -m pip install --no-cache-dir "numpy>=2.0" "umbridge>=1.2.6"
COPY models/benchmarks /opt/models/benchmarks

# A published port cannot reach the container's loopback. On the host's network, pfgp sets 127.0.0.1.
ENV PFGP_HOST=0.0.0.0 PORT=4242 PYTHONUNBUFFERED=1
EXPOSE 4242
CMD ["python3", "/opt/models/benchmarks/server.py"]
