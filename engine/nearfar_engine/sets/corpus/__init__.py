"""Sets in the form that kernels read: numbered tokens, sorted rows and postings."""
