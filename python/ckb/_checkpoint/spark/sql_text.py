"""What a text in Spark's SQL may refer to. It errs towards too much, which costs only a run."""

import re

NAME = re.compile(r"(?:`[^`]+`|\w+)(?:\.(?:`[^`]+`|\w+))*")
QUOTED_OR_COMMENT = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`)|--[^\n]*|/\*.*?\*/""", re.DOTALL)
CLOCK = re.compile(
    r"(?i)\b(current_(date|timestamp|time)\b|(now|curdate|localtimestamp)\s*\(|unix_timestamp\s*\(\s*\))"
)
NEW_VIEW = re.compile(r"(?i)\bcreate\s+(?:or\s+replace\s+)?(?:global\s+)?temp\w*\s+view\s+(`[^`]+`|\w+)")
NEW_FUNCTION = re.compile(r"(?i)\bcreate\s+(?:or\s+replace\s+)?temp\w*\s+function\s+(`[^`]+`|\w+)")
NEW_SETTING = re.compile(r"(?i)\s*set\s+([\w.]+)\s*=")
DROPPED_VIEW = re.compile(r"(?i)\s*drop\s+view\s+(?:if\s+exists\s+)?(`[^`]+`|[\w.]+)")
# A statement that changes a table or the session, other than by making something temporary.
CHANGE = re.compile(
    r"(?is)\s*(?:insert|merge|update|delete|truncate|drop|alter|use|declare|set|reset|load|msck|with\b.*\binsert\s+(?:into|overwrite)"
    r"|create(?!\s+(?:or\s+replace\s+)?(?:global\s+)?temp))\b"
)
# With a query after it, the statement writes to its source.
SOURCE = re.compile(r"(?is)\s*create\b(?!.*\bas[\s(]+(?:select|with|values|from|table)\b).*?\busing\s+([\w.]+)")
LOCATION = re.compile(r"""(?i)\b(?:path['"`]?\s*=?|location)\s*(['"])(.+?)\1""")
# They only report on the session, so they can be asked again.
INQUIRY = re.compile(r"(?is)\s*(show\s.*|set\b[^=]*)")
FILE_FORMATS = ("parquet", "csv", "json", "orc", "text", "avro", "xml", "binaryfile", "image", "libsvm")


def without_comments(text: str) -> str:
    return QUOTED_OR_COMMENT.sub(lambda found: found[1] or " ", text)


def names(text: str) -> list[str]:
    # A stray backtick in a comment would hide the names after it.
    found = NAME.findall(without_comments(text)) + NAME.findall(text)
    return [name for name in dict.fromkeys(found) if not name.replace(".", "").isdigit()]


def words(text: str) -> set[str]:
    return {word.lower() for word in re.findall(r"\w+", text) + re.findall(r"`([^`]+)`", text)}


def called(text: str) -> set[str]:
    """A text that is only a name may be the argument of `call_udf`."""
    calls = re.findall(r"(`[^`]+`|\w+)\s*\(", f"{text} {without_comments(text)}")
    return {name.strip("`").lower() for name in (*calls, text.rpartition(".")[2])}


def substitutions(text: str) -> list[tuple[str, str]]:
    """The prefix and the name of each `${name}` or `${env:name}`."""
    return re.findall(r"\$\{(?:(\w+):)?([^\s}]+)\}", text)


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
