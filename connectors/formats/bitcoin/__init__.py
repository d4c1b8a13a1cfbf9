"""Bitcoin transactions: one module for each export format, and how they become edges."""
