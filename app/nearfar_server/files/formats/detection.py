"""Which binary format a file has. Its content counts for more than its name."""

import re

from nearfar_server.errors import InvalidError
from nearfar_server.files import archives, charsets
from nearfar_server.files.formats import matrices, words
from nearfar_server.files.streams import File

_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[^\0]*\0",
    "arrow": rb"ARROW1\0\0|\xff{4}...\0",
    "hdf5": rb"\x89HDF\r\n",
    "safetensors": rb'....\0{4}\{\s*["}]',
}
_NAMED_BY_SUFFIX = (*matrices.VECS, *matrices.BINS, "npy", "parquet", "safetensors")

_SAVE_ARRAY = 'numpy.save("vectors.npy", {})'
_PICKLE = (
    "a Python pickle, which is not read because loading one can run any code. If you trust it, "
    'save a DataFrame with pandas.read_pickle(FILE).to_parquet("items.parquet"), or an array '
    f"with {_SAVE_ARRAY.format('pandas.read_pickle(FILE)')}"
)
_UNREAD_ZIPS = {
    "torch": "a PyTorch file, which is a pickle and can run any code when it is loaded. If you "
    f"trust it, save its tensor with {_SAVE_ARRAY.format('torch.load(FILE).detach().numpy()')}",
    "office": "an office document other than .xlsx; save the table as CSV",
}
_UNREAD = {
    rb"\x80[\x02-\x05][\x95c(\]}X\x8cU]|\(dp[01]\n|c(numpy|copy_reg|pandas)[\w.]*\n": _PICKLE,
    rb"\xd0\xcf\x11\xe0": "an Excel workbook in the old .xls format, or one with a password; "
    "save it as .xlsx or CSV",
    rb"Obj\x01": "Avro; save it as Parquet",
    rb"ORC[\0-\x1f]": "ORC; save it as Parquet",
    rb"PARE[^\0]*\0": "encrypted Parquet; save it without encryption",
    rb"FEA1\0": "Feather of version 1; save it as Arrow or Parquet",
    rb"SQLite format 3\0": "a SQLite database; export the table as CSV",
    rb".{8}DUCK.\0": "a DuckDB database; copy the table to Parquet",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file; save the matrix as CSV or .npy",
    rb"(RD[XA]\d\n)?[XA]\n\0\0\0": "R data; save it with write.csv or arrow::write_parquet",
    rb"I[xwHB][A-Za-z0-9]{2}..\0\0": "a FAISS index; save its vectors with "
    + _SAVE_ARRAY.format("index.reconstruct_n()"),
    rb"\xba\x16\x4f\x2f": "a fastText model; import the .vec file that comes with it",
    rb"GGUF.\0": "a GGUF model; save the vectors as .npy or safetensors",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it, or use gzip or zstd",
    rb"\xff\x06\0\0sNaPpY": "compressed with Snappy; unpack it, or use gzip or zstd",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7-Zip or RAR archive; unpack it, or use ZIP",
    rb"%PDF-\d|\x89PNG|\xff\xd8\xff": "a PDF or a picture, and holds no table",
    rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml |!doctype html|html[ >]))": "XML or a web page; "
    "save the table as CSV, or check that the download worked",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with git lfs pull",
}


def binary_format(file: File) -> str | None:
    """None for text. Raises for a format that is known, but not read."""
    head = file.head()
    if archives.is_zip(head):
        form = archives.zip_format(file) or "npz"
        if form in _UNREAD_ZIPS:
            raise InvalidError(f"the file is {_UNREAD_ZIPS[form]}")
        return form
    for form, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return form
    for signature, what in _UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            raise InvalidError(f"the file is {what}")
    if file.suffix in _NAMED_BY_SUFFIX:
        return file.suffix
    if words.is_binary_word2vec(head):
        return "word2vec-binary"
    if b"\0" not in head[:4] or (len(head) <= 8 and charsets.marked(head)):
        return None
    return matrices.format_by_sizes(file, head)
