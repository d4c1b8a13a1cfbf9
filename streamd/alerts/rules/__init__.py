"""The alert rules, one a file. `streamd.alerts.monitor.RULES` lists them."""
