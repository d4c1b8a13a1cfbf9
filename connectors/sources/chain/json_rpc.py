"""JSON-RPC over HTTP, in batches as large as the server takes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import msgspec

from connectors.backoff import RetryableError

T = TypeVar("T")
Calls = Sequence[Sequence[object]]  # the parameters of each

_BATCHES_BEFORE_GROWING = 20  # a limit may have been for a moment, or for one large answer


class RpcError(OSError):
    """The node understood a call, and refused it."""

    def __init__(self, node: str, method: str, code: int, reason: str) -> None:
        super().__init__(f"{node} refused {method}: {reason}")
        self.code, self.reason = code, reason


class ThrottledError(RetryableError):
    """The server wants fewer calls for now."""


class BatchError(RpcError):
    """The call might be answered in a smaller batch."""


class Failure(msgspec.Struct):
    """The `error` of a reply."""

    code: int = 0
    message: str = ""


class _Reply(msgspec.Struct):
    id: int | str | None = None
    result: msgspec.Raw = msgspec.Raw()
    error: Failure | str | None = None


_decode_replies = msgspec.json.Decoder(_Reply | list[_Reply]).decode


class JsonRpc(ABC):
    """One node. Every failure is an `OSError` that names it, and never its login."""

    version: ClassVar[str]
    software: ClassVar[str]  # whose answers are expected: "Bitcoin Core's"

    def __init__(self, name: str, largest_batch: int) -> None:
        self.name = name
        self.last_bytes = 0  # the size of the latest answer
        self._largest_batch = self._batch = largest_batch
        self._full_batches = 0  # that were answered since the size last changed

    def call(self, shape: type[T], method: str, *parameters: object) -> T:
        """The result, as the type `shape`."""
        (result,) = self.call_each(shape, method, [parameters])
        if isinstance(result, RpcError):
            raise result
        return result

    def call_each(self, shape: type[T], method: str, calls: Calls) -> list[T | RpcError]:
        """For each list of parameters, the result or the refusal. None is asked for twice."""
        results: dict[int, T | RpcError] = {}
        waiting = [*range(len(calls))]
        while waiting:
            asked, throttled = waiting[: self._batch], None
            answers = self._answers(shape, method, [calls[at] for at in asked])
            for at, answer in zip(asked, answers, strict=True):
                if isinstance(answer, ThrottledError):
                    throttled = answer
                elif len(asked) == 1 or not isinstance(answer, BatchError):
                    results[at] = answer
            left = [at for at in asked if at not in results]
            waiting[: len(asked)] = left
            self._resize(len(asked), answered=len(asked) - len(left))
            self._pace(throttled, is_stuck=len(left) == len(asked))
        return [results[at] for at in range(len(calls))]

    @abstractmethod
    def _post(self, body: bytes) -> tuple[int, bytes]:
        """The HTTP status and the answer. It may raise `ThrottledError`."""

    @abstractmethod
    def _refusal(self, method: str, failure: Failure) -> RpcError | ThrottledError:
        """What a reply's error means."""

    @abstractmethod
    def _not_rpc(self, method: str, status: int) -> RpcError:
        """What an answer that is no JSON-RPC means for its calls, unless this raises."""

    def _pace(self, throttled: ThrottledError | None, is_stuck: bool) -> None:
        """Called after each request. By default the caller does any waiting."""
        if throttled:
            raise throttled

    def _resize(self, asked: int, answered: int) -> None:
        if answered < asked > 1:
            self._batch, self._full_batches = max(answered, asked // 2, 1), 0
        elif answered == self._batch < self._largest_batch:
            self._full_batches += 1
            if self._full_batches == _BATCHES_BEFORE_GROWING:
                self._batch, self._full_batches = min(2 * asked, self._largest_batch), 0

    def _answers(
        self, shape: type[T], method: str, calls: Calls
    ) -> Sequence[T | RpcError | ThrottledError]:
        """One for each call, from one request."""
        requests = [
            {"jsonrpc": self.version, "id": number, "method": method, "params": parameters}
            for number, parameters in enumerate(calls)
        ]
        try:
            status, answer = self._post(
                msgspec.json.encode(requests if len(calls) > 1 else requests[0])
            )
            self.last_bytes = len(answer)
            found = _decode_replies(answer)
        except ThrottledError as error:
            return [error] * len(calls)
        except RecursionError:
            return [BatchError(self.name, method, 0, "its answer is nested too deeply")] * len(
                calls
            )
        except msgspec.DecodeError:
            return [self._not_rpc(method, status)] * len(calls)
        replies = found if isinstance(found, list) else [found]
        if not all(reply.error or reply.result for reply in replies):
            return [self._not_rpc(method, status)] * len(calls)
        by_id = {str(reply.id): self._result(shape, method, reply) for reply in replies}
        missing: RpcError | ThrottledError = BatchError(self.name, method, 0, "it gave no answer")
        if len(by_id) == 1 and isinstance(only := next(iter(by_id.values())), OSError):
            # One error stands for the whole request, under any id.
            is_the_calls = len(calls) == 1 or isinstance(only, ThrottledError)
            return [only if is_the_calls else missing] * len(calls)
        return [by_id.get(str(number), missing) for number in range(len(calls))]

    def _result(self, shape: type[T], method: str, reply: _Reply) -> T | RpcError | ThrottledError:
        if isinstance(failure := reply.error, str):
            failure = Failure(0, failure)
        if failure is None:
            try:
                return msgspec.json.decode(reply.result, type=shape)
            except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
                return RpcError(
                    self.name, method, 0, f"its answer is not {self.software} ({error})"
                )
        return self._refusal(method, failure)
