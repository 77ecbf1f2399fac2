#!/bin/bash
# A real, private Slurm cluster on loopback, without systemd. Run as root.
#   slurm-up.sh DIR [NODES=2]   start it (no-op if it is up), then:  . DIR/env.sh
#   slurm-down.sh DIR           stop it
# DIR must be short (it holds Unix sockets) and free of spaces.
# Settings: CPUS (per node, 8), PORT (first of NODES+1 ports, 16817), KILL_WAIT (15 s).
set -euo pipefail
dir=$(realpath -m "${1:?usage: slurm-up.sh DIR [NODES]}")
nodes=${2:-2} cpus=${CPUS:-8} port=${PORT:-16817}
PATH=$PATH:/usr/sbin
export SLURM_CONF=$dir/slurm.conf

running() { # Does pid file $1 name a live process of this cluster?
    [ -s "$1" ] && grep -qsF "$dir/" "/proc/$(cat "$1")/cmdline"
}

type slurmctld slurmd sbatch munged >/dev/null || {
    echo "Install Debian's slurmctld, slurmd, slurm-client and munge." >&2
    exit 1
}
mkdir -p "$dir"/{run,log,state,spool,tmp}

if ! running "$dir/run/slurmctld.pid"; then
    cat >"$SLURM_CONF" <<EOF
ClusterName=ci
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$port
# Bind to the address of the host name, which /etc/hosts must map to 127.0.0.1.
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$dir/run/munge.sock
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool/%n
TmpFS=$dir/tmp/%n
SlurmctldPidFile=$dir/run/slurmctld.pid
SlurmdPidFile=$dir/run/slurmd-%n.pid
SlurmctldLogFile=$dir/log/slurmctld.log
SlurmdLogFile=$dir/log/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
# Believe the CPU counts below rather than the hardware.
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
GresTypes=gpu
KillWait=${KILL_WAIT:-15}
EOF
    for i in $(seq "$nodes"); do
        echo "NodeName=n$i NodeHostname=$(hostname -s) NodeAddr=127.0.0.1" \
            "Port=$((port + i)) CPUs=$cpus RealMemory=8000 Gres=gpu:4"
    done >>"$SLURM_CONF"
    # Any device will do for a GPU, for Slurm to set its variables.
    devices=(null zero full urandom)
    for i in 0 1 2 3; do ln -sf "/dev/${devices[i]}" "$dir/run/gpu$i"; done
    echo "Name=gpu File=$dir/run/gpu[0-3]" >"$dir/gres.conf"
    echo "PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP" >>"$SLURM_CONF"
fi
cat >"$dir/env.sh" <<EOF
export SLURM_CONF=$SLURM_CONF
# Keep MPI traffic on loopback.
export UCX_NET_DEVICES=lo
EOF

if ! running "$dir/run/munged.pid"; then
    [ -s "$dir/munge.key" ] || (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
    munged --force --key-file="$dir/munge.key" --socket="$dir/run/munge.sock" \
        --pid-file="$dir/run/munged.pid" --log-file="$dir/log/munged.log" \
        --seed-file="$dir/run/munged.seed"
fi
running "$dir/run/slurmctld.pid" || slurmctld -c -f "$SLURM_CONF"
names=$(sed -n 's/^NodeName=\([^ ]*\).*/\1/p' "$SLURM_CONF")
for n in $names; do
    mkdir -p "$dir/spool/$n" "$dir/tmp/$n"
    running "$dir/run/slurmd-$n.pid" || slurmd -c -N "$n" -f "$SLURM_CONF"
done

for _ in $(seq 60); do
    ready=$(sinfo -hN -o %t 2>/dev/null | grep -cxE 'idle|mix|alloc' || true)
    if [ "$ready" -eq "$(wc -w <<<"$names")" ]; then
        echo "Slurm is up with $ready node(s): . $dir/env.sh"
        exit 0
    fi
    sleep 0.5
done
echo "Slurm did not come up:" >&2
tail -n 15 "$dir"/log/*.log >&2
exit 1
