"""The compiled engine: a table of kernel calls over one flat buffer."""
