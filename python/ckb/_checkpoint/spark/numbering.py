"""A session numbers columns, CTEs and lambdas in turn, so its numbers depend on what else it has done. These do not."""

import re
from typing import Any

COUNTED = re.compile(
    r"(#|CTERelationDef |CTERelationRef |UnionLoop(?:Ref)? |lambda '?[xyz]_|^[xyz]_|^\[[xyz]_|_gen_alias_)(\d+)"
)
ADDRESS = re.compile(r"(?<=[\w$])@[0-9a-f]{1,8}\b|\$\$Lambda[^\s,)\]]*")


class Numbering:
    """One serves all that a step captures, so that a column stays tied to its own DataFrame."""

    def __init__(self) -> None:
        self.numbers: dict[tuple[str, str], int] = {}

    def number(self, kind: str, old: object) -> int:
        return self.numbers.setdefault((kind, str(old)), len(self.numbers))

    def text(self, text: str) -> str:
        text = ADDRESS.sub("", text)
        return COUNTED.sub(lambda found: f"{found[1]}{self.number(found[1][-2:].strip('Df '), found[2])}", text)

    def tree(self, node: Any) -> Any:
        """For a plan as JSON."""
        if isinstance(node, list):
            return [self.tree(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind = str(node.get("class") or node.get("product-class")).rpartition(".")[2]
        if kind == "ExprId":
            return self.number("#", node["id"])
        # The text has the rest of these: a view's description holds the time, and bytes show as an address.
        dropped = {"desc", "catalogTable", "cteId", "__dataset_id", "__col_position"}
        if node.get("dataType") == "binary":
            dropped.add("value")
        if kind.startswith(("CTE", "UnionLoop")):
            dropped.add("id")
        if "LambdaVariable" in kind:
            dropped |= {"name", "nameParts"}
        return {key: self.tree(item) for key, item in node.items() if key not in dropped}
