"""The alert rules, one a file. `table.py` lists them."""
