"""One reader for every ledger of accounts, whether it comes as a table, as JSON or as messages.

`plan` settles which column plays which role: by `--columns`, by a profile, or by the usual names
and the values. `reader` turns those columns into transfers.
"""
