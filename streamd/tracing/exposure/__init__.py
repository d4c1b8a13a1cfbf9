"""Who holds the money of watched addresses, kept up to date tick by tick."""

from streamd.tracing.records import Exposure

__all__ = ["Exposure"]
