"""From findings to alerts: the rules, the open alerts and backtests."""
