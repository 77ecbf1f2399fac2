# The pfgp command, with MPICH's mpiexec. From the repository's root:
#   podman build -f containers/driver.Containerfile -t pfgp-driver .
#   podman run --rm --network=host -v "$PWD:/campaign" pfgp-driver pfgp run jobs/tsunami.toml
ARG BASE=python:3.11-slim
FROM ${BASE}

COPY . /opt/pfgp-hpc
# QMCPy needs a C compiler to install, and none to run.
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
    && python3 -m pip install --no-cache-dir --constraint /opt/pfgp-hpc/constraints.txt \
        "/opt/pfgp-hpc[mpich]" \
    && apt-get purge -y --auto-remove gcc libc6-dev && rm -rf /var/lib/apt/lists/*

WORKDIR /campaign
CMD ["pfgp", "--help"]
