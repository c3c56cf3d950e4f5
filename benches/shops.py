"""The cheapest shops for each product, among 20 million offers: a window and a grouping, each written to Parquet."""

from measure import Bench, Contender, report, require

OFFERS = """
import sys, numpy as np, pyarrow as pa, pyarrow.parquet as pq
rows, random = int(sys.argv[1]), np.random.default_rng(0)
products = pa.array([f"prod_{n}" for n in range(rows // 25)])
shops = pa.array([f"shop_{n}" for n in range(1000)])
schema = pa.schema({"prod_id": pa.string(), "shop_id": pa.string(), "price": pa.int64()})
with pq.ParquetWriter("offers.parquet", schema) as writer:
    for _ in range(rows // 1_000_000):
        names = [column.take(random.integers(len(column), size=1_000_000)) for column in (products, shops)]
        writer.write(pa.table([*names, 100 + 10 * random.integers(90, size=1_000_000)], schema=schema))
"""
CHEAPEST = (
    "SELECT * FROM (SELECT *, min(price) OVER (PARTITION BY prod_id) AS min_price FROM offers WHERE price <= 1000)"
    " WHERE price = min_price"
)
SHOPS = "SELECT prod_id, {} AS shops, min_price FROM cheapest GROUP BY prod_id, min_price"
PEERS = {
    "DuckDB": f"""
import duckdb
duckdb.sql("CREATE VIEW offers AS FROM 'offers.parquet'")
duckdb.sql("COPY ({CHEAPEST}) TO 'DuckDB-cheapest.parquet'")
duckdb.sql("CREATE VIEW cheapest AS FROM 'DuckDB-cheapest.parquet'")
duckdb.sql("COPY ({SHOPS.format("list_sort(list(DISTINCT shop_id))")}) TO 'DuckDB-shops.parquet'")
""",
    "Polars": """
import polars as pl
offers = pl.scan_parquet("offers.parquet").filter(pl.col("price") <= 1000)
offers = offers.with_columns(min_price=pl.col("price").min().over("prod_id"))
offers.filter(pl.col("price") == pl.col("min_price")).sink_parquet("Polars-cheapest.parquet")
groups = pl.scan_parquet("Polars-cheapest.parquet").group_by("prod_id", "min_price")
groups.agg(shops=pl.col("shop_id").unique().sort()).sink_parquet("Polars-shops.parquet")
""",
    "PySpark": f"""
from pyspark.sql import SparkSession
settings = {{"spark.master": "local[*]", "spark.ui.enabled": "false", "spark.driver.memory": "4g"}}
spark = SparkSession.builder.config(map=settings).getOrCreate()
spark.read.parquet("offers.parquet").createTempView("offers")
spark.sql("{CHEAPEST}").write.parquet("PySpark-cheapest.parquet", mode="overwrite")
spark.read.parquet("PySpark-cheapest.parquet").createTempView("cheapest")
spark.sql("{SHOPS.format("sort_array(collect_set(shop_id))")}").write.parquet("PySpark-shops.parquet", mode="overwrite")
""",
}


def build_of(bench: Bench, rows: int) -> Contender:
    stages = f"  cheapest: {{sql: '{CHEAPEST}'}}\n  shops: {{sql: '{SHOPS.format('collect_set(shop_id)')}'}}"
    bench.write({"offers.py": OFFERS, "ckb.yaml": f"sources: {{offers: offers.parquet}}\nstages:\n{stages}"})
    bench.shell(f"python offers.py {rows}")
    return bench.contender("ckb", "ckb build", "rm -rf .ckb out")


def peer_of(bench: Bench, name: str) -> Contender:
    bench.write({f"with_{name}.py": PEERS[name]})
    return bench.contender(name, f"python with_{name}.py")


def answer(bench: Bench, path: str) -> str:
    files = f"{path}/*.parquet" if (bench.folder / path).is_dir() else path
    query = f"SELECT count(*), sum(hash(prod_id, shops, min_price)) FROM '{files}'"
    return bench.python(f"import duckdb; print(duckdb.sql({query!r}).fetchall())")


def run(bench: Bench) -> None:
    ckb = build_of(bench, 20_000_000)
    *fast, spark = (peer_of(bench, name) for name in PEERS)
    bench.race(ckb, *fast)
    for place, peer in enumerate(
        [*sorted(fast, key=lambda peer: peer.median), *([] if bench.is_quick else [spark.run()])]
    ):
        require(
            answer(bench, "out/shops.parquet") == answer(bench, f"{peer.name}-shops.parquet"), f"{peer.name} differs"
        )
        report("Cheapest shops", ckb, peer, *((1, 500) if place == 0 else ()))
