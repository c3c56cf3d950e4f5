# Each sample has two files of made-up sequencing reads, which a shell tool merges. `ckb build`, then `ckb show summary`.
# Add both files of a sample, and only that sample runs. Add one, and the error names the file that lacks its mate.

sources:
  forward: reads/{sample}_R1.fastq
  reverse: reads/{sample}_R2.fastq

stages:
  interleaved:
    each: sample
    run: bash interleave.sh "$forward" "$reverse" > "$out"
    out: interleaved/{sample}.fastq

  counts:
    each: sample
    run: awk -f count_bases.awk "$interleaved" > "$out"
    out: counts/{sample}.csv

  summary:
    sql: SELECT sample, reads, round(gc::double / bases, 3) AS gc_share FROM counts ORDER BY sample
