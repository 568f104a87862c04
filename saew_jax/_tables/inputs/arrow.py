"""What pandas notes in the schema of an Arrow table."""

from typing import Any


def stored_by_pandas(schema: Any) -> tuple[set[str], set[str]]:
    """The columns of an Arrow table that were the index, and those that were periods. Both may look like numbers."""
    index = {name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)}

    def extension(field: Any) -> str:
        return getattr(field.type, "extension_name", (field.metadata or {}).get(b"ARROW:extension:name", b"").decode())

    return index, {field.name for field in schema if extension(field) == "pandas.period"}
