"""Set collections.

`tokens` turns texts and tokens into numbers. `histories` holds sets whose tokens have times, and
applies events to them. `collection` is the resource, which logs events and folds them into its
rows, and `events` has the writes that send them.
"""
