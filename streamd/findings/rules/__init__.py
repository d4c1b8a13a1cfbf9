"""The alert rules, one a file. `streamd.findings.monitor.RULES` lists them."""
