"""JSON of any layout: finding its records, and decoding them."""
