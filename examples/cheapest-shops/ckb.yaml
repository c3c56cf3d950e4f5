# For each product: the lowest price, and the shops that offer it.

params:
  max_price: 1000

sources:
  offers: data/offers.csv

stages:
  cheapest_offers:
    sql: |
      SELECT * FROM (
        SELECT *, min(price) OVER (PARTITION BY prod_id) AS min_price
        FROM offers WHERE price <= $max_price)
      WHERE price = min_price

  cheapest_shops:
    sql: |
      SELECT prod_id, collect_set(shop_id) AS shops, min_price
      FROM cheapest_offers
      GROUP BY prod_id, min_price
      ORDER BY prod_id
