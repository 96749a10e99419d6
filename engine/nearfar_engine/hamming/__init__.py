"""Distance-sensitive filters over bit strings, without false negatives."""

from nearfar_engine.hamming.lookup import tables_pay
from nearfar_engine.hamming.sizing import COUNTING, SCHEMES
from nearfar_engine.hamming.tables import TABLES_VERSION, BlockTables

__all__ = ["COUNTING", "SCHEMES", "TABLES_VERSION", "BlockTables", "tables_pay"]
