"""Spark's part in a checkpoint. Nothing here imports pyspark unless the step has."""
