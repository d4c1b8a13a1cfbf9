"""One module for each input format, and detection."""
