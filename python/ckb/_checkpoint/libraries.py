"""What ckb knows of libraries. Any that is not listed may read files in native code, and keep state of its own."""

import sys

# They open files through Python, which is watched, apart from what `NATIVE_READERS` and `NATIVE_MODULES` list.
# What is set on them either is in `key.library_state`, or changes no result.
KNOWN_PACKAGES = {
    *sys.stdlib_module_names,
    *("ckb", "numpy", "pandas", "polars", "pyarrow", "pyspark", "py4j", "scipy", "sklearn", "joblib", "statsmodels"),
    *("torch", "matplotlib", "seaborn", "openpyxl", "dateutil", "pytz", "regex", "yaml", "toml", "tomli", "dotenv"),
    *("pydantic", "pydantic_core", "pydantic_settings", "annotated_types", "attr", "attrs", "typing_extensions"),
    *("loguru", "structlog", "tqdm", "rich", "click", "typer", "IPython"),
}
POLARS_FORMATS = ("csv", "parquet", "ipc", "ndjson", "json", "avro", "excel", "ipc_stream", "delta")
NATIVE_READERS = {
    "pandas": ["read_parquet", "read_feather", "read_orc", "read_hdf", "HDFStore.__init__"],
    "polars": [f"{verb}_{name}" for verb in ("read", "scan") for name in POLARS_FORMATS],
    "pyarrow.parquet": ["read_table", "read_pandas", "ParquetFile.__init__", "ParquetDataset.__init__"],
    "pyarrow.dataset": ["dataset"],
}
NATIVE_WRITERS = {
    "pandas": ["DataFrame.to_parquet", "DataFrame.to_feather"],
    "polars": [
        *(f"DataFrame.write_{name}" for name in POLARS_FORMATS),
        *(f"LazyFrame.sink_{name}" for name in POLARS_FORMATS),
    ],
    "pyarrow.parquet": ["write_table", "write_to_dataset"],
    "pyarrow.dataset": ["write_dataset"],
}
# The parts of known packages that open files in native code, and are treated as an unknown package is.
NATIVE_MODULES = (
    *("scipy.io", "polars.io", "pyarrow.OSFile", "pyarrow.memory_map", "pyarrow.input_stream"),
    *(f"pyarrow.{name}" for name in ("csv", "json", "feather", "orc", "ipc", "fs", "parquet", "_csv", "_json", "_fs")),
    *("pyarrow.lib.OSFile", "pyarrow.lib.memory_map", "pyarrow.lib.input_stream"),
)
DATABASE_READERS = {
    "pandas": ["read_sql", "read_sql_query", "read_sql_table"],
    "polars": ["read_database", "read_database_uri"],
}
# They read data in ways that nothing in this process can observe.
DATABASE_PACKAGES = {
    *("adbc_driver_manager", "connectorx", "cx_Oracle", "duckdb", "_duckdb", "MySQLdb", "oracledb"),
    *("psycopg", "psycopg2", "pymssql", "pyodbc", "sqlalchemy"),
}
# Their objects only report on the work, and are never part of a key.
LOGGING_PACKAGES = {"logging", "loguru", "structlog", "tqdm", "rich"}
