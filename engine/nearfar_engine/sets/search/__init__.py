"""The k sets that are most similar to a query, from an inverted index (`corpus/postings.py`)."""
