"""MLlib's estimators and models. An estimator is its params, and a fitted model is also the data that it saves."""

import hashlib
import json
import os
import re
import sys
import weakref
from typing import Any

from ..._worker import spark_models
from ..cache import Cache

# Such as `StringIndexer_4f1a09c2b7de`. Each object gets a random one, and default column names hold it.
UID = re.compile(r"_[0-9a-f]{12}(?![0-9a-f])")
# What `Params` and a wrapper of a JVM object keep for themselves.
BOOKKEEPING = ("uid", "_paramMap", "_defaultParamMap", "_params", "_java_obj", "_input_kwargs", "_summary")

# The digest of each fitted model's data, which never changes.
known: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


def is_model(value: Any) -> bool:
    """Whether it can be saved and loaded by MLlib."""
    util = sys.modules.get("pyspark.ml.util")
    return util is not None and isinstance(value, util.MLWritable) and isinstance(value, util.MLReadable)


def describe(value: Any, cache: Cache) -> list[object]:
    """Defaults follow from the class, but for a seed, which differs from one process to the next anyway."""
    param = sys.modules["pyspark.ml.param"].Param
    chosen = sorted((key.name, item) for key, item in value._paramMap.items())
    members = {name: item for name, item in vars(value).items() if name not in BOOKKEEPING and type(item) is not param}
    is_fitted = isinstance(value, sys.modules["pyspark.ml.base"].Model) and "_java_obj" in vars(value)
    return [chosen, members, digest_of_data(value, cache) if is_fitted else None]


def digest_of_data(model: Any, cache: Cache) -> str:
    if model not in known:
        with cache.scratch() as folder:
            spark_models.save(model, folder)
            known[model] = digest_of_saved(folder, cache)
    return known[model]


def digest_of_saved(folder: str, cache: Cache) -> str:
    cache.ask("tidy", path=folder)
    hasher = hashlib.sha256()
    for inner, _, names in sorted(os.walk(folder)):
        for name in sorted(name for name in names if name.startswith("part-")):
            with open(os.path.join(inner, name), "rb") as file:
                content = file.read()
            if os.path.basename(inner) == "metadata":
                described = json.loads(content)
                kept = {key: item for key, item in described.items() if key not in ("timestamp", "defaultParamMap")}
                content = UID.sub("", json.dumps(kept, sort_keys=True)).encode()
            hasher.update(UID.sub("", os.path.relpath(inner, folder)).encode() + hashlib.sha256(content).digest())
    return hasher.hexdigest()


def has_summary(model: Any) -> bool:
    """MLlib does not save the summary of a model's training."""
    inner = [*getattr(model, "stages", ()), model.bestModel] if hasattr(model, "bestModel") else None
    inner = inner or (model.stages if isinstance(getattr(model, "stages", None), list) else [])
    return bool(getattr(model, "hasSummary", False)) or any(map(has_summary, inner))
