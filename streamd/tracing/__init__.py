"""Where money went in time order: traces, watchlists and exposure."""
