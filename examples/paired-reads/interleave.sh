#!/usr/bin/env bash
# Prints each read of the first file, followed by its mate from the second. A read has four lines.
set -euo pipefail
paste <(paste - - - - < "$1") <(paste - - - - < "$2") | tr '\t' '\n'
