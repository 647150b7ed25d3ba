"""`Run`, the record of one pass over a test suite: what it holds, its file, and how runs are joined."""
