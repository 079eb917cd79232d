"""Curve adoption: write a spare curve, ask for it, and see that curve 1 shows it."""

import asyncio
import time
from collections.abc import Mapping

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.link import mismatch
from gridkeel_drivers.sunspec.chain import Chain
from gridkeel_drivers.sunspec.codec import Block
from gridkeel_drivers.sunspec.curves import ACTIVE, COMPLETED, FAILED, Function

_POLL_S = 0.02


async def stage(chain: Chain, function: Function, block: Block, settings: Mapping[str, float]) -> int:
    """Write the settings to a spare curve, read it back, and return its number."""
    spare = function.spare(block)
    if (why := function.lacking(block)) or spare is None:
        raise LinkError(why)
    if not function.ascends(settings):
        raise LinkError(f"the {function.title} curve's voltages fall from one corner to the next (list them rising)")
    await chain.write_points(block, function.fill(block, spare, settings))
    await _still_staged(chain, function, spare, settings)
    return spare


async def adopt(chain: Chain, function: Function, spare: int, settings: Mapping[str, float], timeout_s: float) -> None:
    """Put a staged curve in force. The request is sent once."""
    block = await _still_staged(chain, function, spare, settings)
    failed_before = block.raw(function.result) == FAILED
    block.put(function.request, spare)
    await chain.write_points(block, [function.request])
    deadline = time.monotonic() + timeout_s
    while True:
        # The result may still be that of an earlier request, so "completed" alone proves nothing.
        block = await chain.reread(function.model)
        result, wrong = block.raw(function.result), mismatch(settings, function.stored(block, ACTIVE))
        if result == COMPLETED and not wrong:
            break
        failed_before = failed_before and result == FAILED
        late = time.monotonic() >= deadline
        if result == FAILED and (late or not failed_before):
            raise LinkError(f"it refused to adopt the {function.title} curve (check the ranges that it allows)")
        if late and result == COMPLETED:
            raise LinkError(f"it reports the {function.title} curve as adopted, but {wrong}")
        if late:
            raise LinkError(f"it did not adopt the {function.title} curve within {timeout_s:g} s (raise timeout_s)")
        await asyncio.sleep(_POLL_S)
    # Only now: enabled with the request, a failed adoption would switch on whatever curve was there before.
    if block.raw("Ena") != 1:
        block.put("Ena", 1)
        await chain.write_points(block, ["Ena"])


async def _still_staged(chain: Chain, function: Function, spare: int, settings: Mapping[str, float]) -> Block:
    block = await chain.reread(function.model)
    if wrong := mismatch(settings, function.stored(block, spare)):
        raise LinkError(f"spare {function.title} curve {spare} does not hold what was written: {wrong}")
    return block
