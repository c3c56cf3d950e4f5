# The cheapest-shops job on Spark: one stage in PySpark, and one in Spark SQL.

spark:
  master: local[*]      # or spark://host:7077; or, for Spark Connect, remote: sc://host:15002

params:
  max_price: 1000

sources:
  offers: data/offers.csv

stages:
  cheapest_offers:
    python: offers.py:keep_cheapest

  cheapest_shops:
    engine: spark
    sql: |
      SELECT prod_id, sort_array(collect_set(shop_id)) AS shops, min_price
      FROM cheapest_offers
      GROUP BY prod_id, min_price
      ORDER BY prod_id
