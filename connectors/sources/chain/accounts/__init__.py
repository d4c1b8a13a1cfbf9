"""Fetching accounts' histories, on chains of Ethereum's kind, from an API like Etherscan's."""
