#!/usr/bin/env bash
# NOT RUN under Slurm: checked with ShellCheck. Submit it from a checkout that every node sees.
#
#   sbatch distributed/slurm/train.sbatch CORPUS --output DIR --work-dir DIR --vocab-size 128000
#
#SBATCH --job-name=thundertok
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=0
#SBATCH --exclusive
#SBATCH --time=04:00:00
set -euo pipefail

export PATH="$SLURM_SUBMIT_DIR/.venv/bin:$PATH"
export RAY_USAGE_STATS_ENABLED=0 RAY_TMPDIR="/tmp/ray-$SLURM_JOB_ID"
# Other users can reach these ports. The token lives in this job's environment and nowhere else.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token

# The batch script runs on the first node, which becomes the head.
head_ip=$(python -c 'import ray; print(ray.util.get_node_ip_address())')
port=$((20000 + SLURM_JOB_ID % 10000))
export RAY_ADDRESS="$head_ip:$port"

# Each node is a job step, ended by its id. `ray stop` would end every Ray process on the machine.
steps=()
trap 'kill "${steps[@]}" 2>/dev/null || true' EXIT
step=(srun --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK")

wait_for_nodes() {
    for _ in $(seq 60); do
        if timeout 60 python -c 'import ray, sys
ray.init(logging_level="error")
sys.exit(sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[1]))' "$1" 2>/dev/null; then
            return
        fi
        kill -0 "${steps[@]}" || break
        sleep 5
    done
    echo "error: Ray did not reach $1 nodes. See the output of srun above." >&2
    exit 1
}

"${step[@]}" --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" \
    ray start --block --head --node-ip-address="$head_ip" --port="$port" \
    --num-cpus="$SLURM_CPUS_PER_TASK" --include-dashboard=false &
steps+=($!)
wait_for_nodes 1

others=$((SLURM_JOB_NUM_NODES - 1))
if ((others > 0)); then
    "${step[@]}" --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
        ray start --block --address="$RAY_ADDRESS" --num-cpus="$SLURM_CPUS_PER_TASK" &
    steps+=($!)
    wait_for_nodes "$SLURM_JOB_NUM_NODES"
fi

thundertok train "$@" --ray "$RAY_ADDRESS"
