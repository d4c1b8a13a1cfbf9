"""The ways in which a method can look at a graph."""

from typing import Literal

Direction = Literal["directed", "reversed", "undirected"]
Weighting = Literal["none", "count", "amount"]
