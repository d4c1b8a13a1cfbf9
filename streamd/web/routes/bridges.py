"""The routes that link a bridge's deposit to its payout, so that traces cross it."""

import threading
from typing import Annotated

import msgspec
from fastapi import Depends, HTTPException
from msgspec import Meta

from connectors.errors import InputError
from streamd.archive.bridges import find_bridge
from streamd.findings.records import Bridge
from streamd.web.context import RequestContext
from streamd.web.routes.writing import By, json_body

MAX_BRIDGES = 1000
_End = Annotated[str, Meta(min_length=1, max_length=1000)]


class BridgeEdit(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    deposit: _End  # a transaction's id, or `ID/PAYEE` where it pays several addresses
    payout: _End


class BridgeRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._notes, self._lock = context, context.history.notes, threading.Lock()

    def bridges(self) -> list[Bridge]:
        """Every link, oldest first."""
        return list(self._notes.bridges())

    def add_bridge(
        self, edit: Annotated[BridgeEdit, Depends(json_body(BridgeEdit))], by: By
    ) -> Bridge:
        """Link a deposit to its payout. Traces, paths and screening cross it from then on."""
        try:
            bridge = find_bridge(self._context.past, edit.deposit, edit.payout)
        except InputError as error:
            raise HTTPException(422, str(error)) from None
        with self._lock:
            others = [it for it in self._notes.bridges() if it != bridge]
            if any(it.deposit == bridge.deposit or it.payout == bridge.payout for it in others):
                raise HTTPException(409, "One of the two has a link already; remove that first.")
            if len(others) >= MAX_BRIDGES:
                raise HTTPException(422, f"There are {MAX_BRIDGES:,} links already.")
            self._set(bridge, by, on=True)
        return bridge

    def remove_bridge(self, deposit: str, by: By) -> list[Bridge]:
        """Remove the links of the deposit with this id. Answers with what was removed."""
        with self._lock:
            found = [it for it in self._notes.bridges() if it.deposit.id == deposit]
            if not found:
                raise HTTPException(404, f'No link has the deposit "{deposit}".')
            for bridge in found:
                self._set(bridge, by, on=False)
        return found

    def _set(self, bridge: Bridge, by: By, on: bool) -> None:
        self._notes.set_bridge(bridge, on, by)
        self._context.engine.graph.bridges = self._notes.bridges()
