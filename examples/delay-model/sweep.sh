#!/usr/bin/env bash
# A sweep as separate processes. They wait for each other on the stages that they share.
set -euo pipefail
cd "$(dirname "$0")"

alphas=(0.1 100 100000)
printf 'alpha=%s\n' "${alphas[@]}" | xargs -P 3 -n 1 ckb build metrics -p > /dev/null
for alpha in "${alphas[@]}"; do
  echo "$alpha $(ckb show metrics -p "alpha=$alpha" --json)"
done
