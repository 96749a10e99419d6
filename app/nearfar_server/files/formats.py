"""Which format a file has. Its content counts for more than its name."""

from nearfar_server.files import binary, charsets, linewise
from nearfar_server.files.delimited import Layout
from nearfar_server.files.source import Source
from nearfar_server.files.table import Table

DELIMITED = ("csv", "tsv")
VECTOR_FORMATS = ("npy", "fvecs", "bvecs", "word2vec")


def evident_format(source: Source) -> str | None:
    """None for text that may be delimited, or plain lines."""
    head = source.head
    if source.options.format:
        return source.options.format.replace("ndjson", "jsonl")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PAR1") and b"\0" in head:
        return "parquet"
    if source.suffix in (*binary.VECS, "npy", "parquet"):
        return source.suffix
    if b"\0" in head[:4] and (form := binary.vecs_format(head)):
        is_text = len(head) <= 8 and charsets.marked(head)
        return None if is_text else form
    if source.suffix in ("jsonl", "ndjson") or linewise.is_json_lines(source.first_lines(1)):
        return "jsonl"
    return None


def table_of(source: Source, form: str | None, by_spaces: bool = False) -> Table:
    """`by_spaces` lets white space part the columns, where no delimiter does."""
    source.facts["format"] = form
    if form in binary.VECS:
        return Table(binary.vecs(source, form))
    match form:
        case "npy":
            return Table(binary.npy(source))
        case "parquet":
            return Table(binary.parquet(source))
        case "jsonl":
            return Table(linewise.json_lines(source))
        case "word2vec":
            comma = source.options.decimal == "comma"
            return Table(linewise.word_vectors(source), is_text=True, decimal_comma=comma)
        case "lines":
            return Table(linewise.plain_lines(source), has_names=False, is_text=True)
    return Layout(source, by_spaces).table()
