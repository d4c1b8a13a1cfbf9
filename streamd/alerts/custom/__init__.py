"""The rules of `[rules.custom]`, which count ordinary transfers."""
