#!/bin/bash
# Make a local stand-in for a "python:3-slim" base image, with no registry. Run as root.
#   podman-up.sh DIR [TAG=localhost/python-base:latest]     (no-op if TAG exists)
#   . DIR/env.sh; podman build --pull=never --network=host --build-arg BASE=TAG .
# Podman's images and state are kept in DIR, which must be short (40 characters at most).
# The image takes over this machine's CA bundle and pip index: do not publish it.
set -euo pipefail
dir=$(realpath -m "${1:?usage: podman-up.sh DIR [TAG]}")
tag=${2:-localhost/python-base:latest}

type podman runc mmdebstrap >/dev/null || {
    echo "Install Debian's podman, buildah, runc and mmdebstrap." >&2
    exit 1
}
mkdir -p "$dir/tmp"

cat >"$dir/storage.conf" <<EOF
[storage]
driver = "overlay"
graphroot = "$dir/storage"
runroot = "$dir/run"
EOF
cat >"$dir/containers.conf" <<EOF
[containers]
# Podman's defaults ask for more than the hard limits, which needs CAP_SYS_RESOURCE.
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[engine]
# Debian 12's crun does not support hybrid (v1 + v2) cgroups.
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "$dir/tmp"
EOF
cat >"$dir/env.sh" <<EOF
export CONTAINERS_STORAGE_CONF=$dir/storage.conf
export CONTAINERS_CONF=$dir/containers.conf
EOF
. "$dir/env.sh"

if ! podman image exists "$tag"; then
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Release: $suite" | sort -u | sed -n 1p)
    : "${mirror:?no apt mirror found; run apt-get update}"
    pip_setting() { python3 -m pip config get "global.$1" 2>/dev/null || true; }
    cert=${PIP_CERT:-$(pip_setting cert)}
    index=${PIP_INDEX_URL:-$(pip_setting index-url)}

    TMPDIR=$dir/tmp mmdebstrap --quiet --variant=apt --include=python3-venv,python3-dev,ca-certificates \
        --customize-hook='chroot "$1" python3 -m venv /opt/venv' \
        --customize-hook="upload ${cert:-/etc/ssl/certs/ca-certificates.crt} /etc/pip-ca.crt" \
        "$suite" "$dir/base.tar" "deb $mirror $suite main"
    podman import --quiet \
        --change 'ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' \
        --change 'ENV PIP_CERT=/etc/pip-ca.crt' \
        ${index:+--change "ENV PIP_INDEX_URL=$index"} \
        "$dir/base.tar" "$tag" >/dev/null
    rm "$dir/base.tar"
fi
echo "$tag is ready: . $dir/env.sh"
