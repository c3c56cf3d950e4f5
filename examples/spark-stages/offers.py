from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F


def keep_cheapest(offers: DataFrame, max_price: int) -> DataFrame:
    affordable = offers.where(F.col("price") <= max_price)
    with_minimum = affordable.withColumn("min_price", F.min("price").over(Window.partitionBy("prod_id")))
    return with_minimum.where(F.col("price") == F.col("min_price"))
