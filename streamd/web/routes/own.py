"""The routes that add, look up and remove our addresses one at a time."""

import threading
from typing import Annotated

import msgspec
from fastapi import Depends, HTTPException
from msgspec import Meta

from connectors.addresses import spelled
from streamd.state.notes import OwnAddress
from streamd.web.context import RequestContext
from streamd.web.routes.casework import MAX_ADDRESS
from streamd.web.routes.parameters import Limit, Offset, Page
from streamd.web.routes.writing import By, json_body


class OwnEdit(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    customer: Annotated[str, Meta(max_length=200)] | None = None


class OwnRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._notes = context, context.history.notes
        self._ours = context.engine.watchlist.ours
        self._lock = threading.Lock()  # so that the notes and the engine get writes in one order

    def own_address(self, address: str) -> OwnAddress:
        """An address of ours and its customer, whether it is from a file or was added here."""
        if (customer := self._ours.customer_of(spelled(address))) is None:
            raise HTTPException(404, f'"{address}" is not ours.')
        added = self._notes.own_address(address)
        return OwnAddress(
            self._context.node_named(address), customer, added.time if added else None
        )

    def own_addresses(self, limit: Limit = 50, offset: Offset = 0) -> Page[OwnAddress]:
        """The addresses that were added here, in their order. Those of files are not listed."""
        return Page(*self._notes.own_addresses(limit, offset), offset, limit)

    def add_own(
        self, address: str, edit: Annotated[OwnEdit, Depends(json_body(OwnEdit))], by: By
    ) -> OwnAddress:
        """Make an address ours. It is on the disk when this answers, and counts from then on."""
        if not 0 < len(spelled(address)) <= MAX_ADDRESS:
            raise HTTPException(422, f"address: give 1 to {MAX_ADDRESS} characters")
        with self._lock:
            known = self._notes.own_address(address)
            self._write(
                known.address if known else spelled(address), (edit.customer or "").strip(), by
            )
            return self.own_address(address)

    def remove_own(self, address: str, by: By) -> OwnAddress:
        """Remove an address that was added here. Answers with what was removed."""
        with self._lock:
            if (added := self._notes.own_address(address)) is None:
                self.own_address(address)
                raise HTTPException(
                    409, f'"{address}" is from a file; remove it there, and reload.'
                )
            self._write(added.address, None, by)
            return added

    def _write(self, address: str, customer: str | None, by: By) -> None:
        self._notes.set_own(address, customer, by)
        self._ours.note(address, customer)
        self._context.apply_own(address)
