"""For each product: the lowest price, and the shops that offer it.

Run it twice, and the second run computes nothing. Then edit a step, MAX_PRICE or the data.
"""

from ckb import checkpoint
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

MAX_PRICE = 1000

spark = SparkSession.builder.config("spark.ui.enabled", "false").getOrCreate()
offers = spark.read.csv("data/offers.csv", header=True, schema="prod_id string, shop_id string, price long")


def keep_cheapest() -> DataFrame:
    affordable = offers.where(F.col("price") <= MAX_PRICE)
    with_minimum = affordable.withColumn("min_price", F.min("price").over(Window.partitionBy("prod_id")))
    return with_minimum.where(F.col("price") == F.col("min_price"))


cheapest_offers = checkpoint(keep_cheapest, "out/cheapest_offers")

cheapest_shops = checkpoint(
    lambda: (
        cheapest_offers.groupBy("prod_id", "min_price")
        .agg(F.sort_array(F.collect_set("shop_id")).alias("shops"))
        .select("prod_id", "shops", "min_price")
        .orderBy("prod_id")
    ),
    "out/cheapest_shops",
)
cheapest_shops.show()
