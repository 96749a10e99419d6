"""What each column of a table is for, judged by its name and its first cells.

Each module lists the readings that a table allows, and leaves the choice to `readings.choose`.
"""
