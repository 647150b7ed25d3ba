"""The language server. It shows the stored ranking, and leaves the making of one to the command line."""
