"""Tables of any kind: delimited text, worksheets and Parquet."""
