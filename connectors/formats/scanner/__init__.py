"""JSON records straight to columns, by a compiled loop that runs without the GIL.

It takes only records that msgspec would decode to the same values. The others go to msgspec.
"""
