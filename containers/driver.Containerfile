# The pfgp command, with MPICH's mpiexec. From the repository's root:
#   podman build -f containers/driver.Containerfile -t pfgp-driver .
#   podman run --rm --network=host -v "$PWD:/campaign" pfgp-driver pfgp run jobs/tsunami.toml
ARG BASE=python:3.11-slim
FROM ${BASE}

COPY . /opt/pfgp-hpc
# One of QMCPy's dependencies is compiled as it is installed.
ARG BUILD_TOOLS="gcc libc6-dev python3-dev"
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ${BUILD_TOOLS} \
    && python3 -m pip install --no-cache-dir --constraint /opt/pfgp-hpc/constraints.txt \
        "/opt/pfgp-hpc[mpich]" \
    && apt-get purge --yes --auto-remove ${BUILD_TOOLS} \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /campaign
CMD ["pfgp", "--help"]
