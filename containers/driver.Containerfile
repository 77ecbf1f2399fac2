# The pfgp command, with MPICH's mpiexec. From the repository's root:
#   podman build -f containers/driver.Containerfile -t pfgp-driver .
#   podman run --rm --network=host -v "$PWD:/campaign" pfgp-driver pfgp run jobs/tsunami.toml
ARG BASE=python:3.11-slim
FROM ${BASE}

COPY . /opt/pfgp-hpc
RUN python3 -m pip install --no-cache-dir --constraint /opt/pfgp-hpc/constraints.txt \
    "/opt/pfgp-hpc[mpich]"

WORKDIR /campaign
CMD ["pfgp", "--help"]
