"""Copying a whole catalog, between SQLite and PostgreSQL in any direction."""

from sqlalchemy import Connection, Engine, func, select

from .connection import explained_failures
from .tables import metadata

_ROWS_AT_ONCE = 500


def copy_catalog(source: Engine, target: Engine) -> None:
    """The source as it is at one moment, even while it is written, into an empty catalog of its schema."""
    with explained_failures(source), source.connect() as reader:
        if source.dialect.name == "sqlite":
            reader.exec_driver_sql("BEGIN")
        else:
            reader.execution_options(isolation_level="REPEATABLE READ")
        with explained_failures(target), target.begin() as writer:
            for table in metadata.sorted_tables:
                # In the order of the keys, since a calibration refers to the one that it started from.
                query = select(table).order_by(*table.primary_key).execution_options(yield_per=_ROWS_AT_ONCE)
                for rows in reader.execute(query).mappings().partitions():
                    writer.execute(table.insert(), list(map(dict, rows)))
            if target.dialect.name == "postgresql":
                _advance_sequences(writer)


def _advance_sequences(connection: Connection) -> None:
    for table in metadata.sorted_tables:
        if (key := table.autoincrement_column) is not None:
            sequence = func.pg_get_serial_sequence(table.name, key.name)
            connection.execute(select(func.setval(sequence, func.coalesce(func.max(key), 0) + 1, False)))
