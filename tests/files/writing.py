"""The bytes of files in many formats."""

import io
import json
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet


def csv(rows, delimiter=",", pad="", decimal="."):
    def cell(value):
        text = str(value).replace(".", decimal) if isinstance(value, float) else str(value)
        return pad + (f'"{text}"' if delimiter in text else text) + pad

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


def jsonl(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def saved(write, *values, **named):
    """`write` takes the file first."""
    write(buffer := io.BytesIO(), *values, **named)
    return buffer.getvalue()


def parquet(**columns):
    return saved(lambda to: pyarrow.parquet.write_table(pyarrow.table(columns), to))


def arrow(new_writer, **columns):
    table, buffer = pyarrow.table(columns), io.BytesIO()
    with new_writer(buffer, table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    return buffer.getvalue()


def vecs(matrix):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in matrix)


def bin_matrix(matrix):
    return np.array(matrix.shape, "<u4").tobytes() + matrix.tobytes()


def binary_word2vec(words, matrix, end=b"\n"):
    rows = zip(words, np.array(matrix, "<f4"), strict=True)
    body = b"".join(f"{word} ".encode() + row.tobytes() + end for word, row in rows)
    return f"{len(words)} {len(matrix[0])}\n".encode() + body


def safetensors(**tensors):
    """Each is the name of a type, and an array with the bytes of that type."""
    header, data = {"__metadata__": {"format": "pt"}}, b""
    for name, (dtype, array) in tensors.items():
        offsets = [len(data), len(data := data + array.tobytes())]
        header[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": offsets}
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data


def hdf5(**datasets):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.update(datasets)
    return buffer.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            data, entry = (
                content.encode() if isinstance(content, str) else content,
                tarfile.TarInfo(name),
            )
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def zstd(content):
    return pyarrow.compress(content, "zstd", asbytes=True)
