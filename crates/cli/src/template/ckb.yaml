# Run `ckb build`. Then change something here, and see what `ckb status` says.

params:
  min_amount: 50

sources:
  sales: data/sales.csv

stages:
  large_sales:
    sql: SELECT * FROM sales WHERE amount >= $min_amount

  by_region:
    sql: |
      SELECT region, sum(amount) AS total, collect_set(product) AS products
      FROM large_sales
      GROUP BY region
      ORDER BY total DESC

  line_count:
    run: wc -l < "$sales" > "$out"
    out: out/line_count.txt
