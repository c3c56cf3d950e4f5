"""Parquet needs each column to have a name of its own, which pandas and Spark do not."""


def distinct(names: list[str]) -> list[str]:
    """`id, id` becomes `id, id_1`. Case does not count, since it does not in SQL."""
    taken = {name.lower() for name in names}
    seen: set[str] = set()
    found = []
    for name in names:
        own, count = name, 0
        while own.lower() in (taken if count else seen):
            count += 1
            own = f"{name}_{count}"
        taken.add(own.lower())
        seen.add(own.lower())
        found.append(own)
    return found
