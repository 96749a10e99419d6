"""Reading users' files, as they are really saved. What is unclear is refused, never guessed.

An import goes through four steps:

1. `source` finds the files, in folders and archives, and unpacks them as they are read.
2. `formats` turns them into one `Table`, whatever their format.
3. `inference` looks at the table's first rows, and decides what each column is for.
4. `vectors`, `sets` and `codes` turn the rows into items, with `ids` and `attributes`.

Wherever there are several ways to read something, `readings.choose` decides or refuses.

Two modules write files: `item_exports` for items, and `exports` for the results of joins.
"""
