"""Random streams: xoshiro256** (Blackman and Vigna, 2018), one state in each column of an array.

A seed fills the first state through splitmix64. Chain `c` is `c` long jumps on from there, and
stream `i` of a chain is `i` jumps further.
"""

from __future__ import annotations

import functools

import numpy as np

from motes.backend.job import Floats, Words

_JUMP = (0x180EC6D33CFD0ABA, 0xD5A61266F0C9392C, 0xA9582618E03FC9AA, 0x39ABDC4529B1661C)
_LONG_JUMP = (0x76E15D3EFEFDCBBF, 0xC5004E441C522FB3, 0x77710069854EE241, 0x39109BB02ACBE635)
_BLOCK = 4096


def splitmix64(seeds: Words, position: int) -> Words:
    """Output number `position`, from 1, of the splitmix64 sequence of each seed."""
    z = seeds + np.uint64(position * 0x9E3779B97F4A7C15 % 2**64)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> 31))


def to_uniform(words: Words) -> Floats:
    """Strictly between 0 and 1, and such that `1 - u` is exact."""
    return ((words >> 12).astype(np.float64) + 0.5) * 2.0**-52


def next_words(streams: Words) -> Words:
    """One word from each of the (4, n) streams, which move on in place."""
    a, b, c, d = streams
    words, shifted = _scrambled(b), b << 17
    c ^= a
    d ^= b
    b ^= c
    a ^= d
    c ^= shifted
    d[:] = (d << 45) | (d >> 19)
    return words


def word_block(streams: Words, count: int) -> Words:
    """The next `count` words of each stream, by (word, stream)."""
    if streams.shape[1] > 8:
        return np.array([next_words(streams) for _ in range(count)])
    # For a few streams, Python's own integers are several times quicker than arrays.
    block, mask = np.empty((count, streams.shape[1]), dtype=np.uint64), 2**64 - 1
    for column, (a, b, c, d) in enumerate(streams.T.tolist()):
        seen = []
        for _ in range(count):
            seen.append(b)
            a, b, c, d = a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 17 & mask), b ^ d
            d = d << 45 & mask | d >> 19
        block[:, column], streams[:, column] = seen, (a, b, c, d)
    return _scrambled(block)


def _scrambled(second: Words) -> Words:
    scaled = second * 5
    return ((scaled << 7) | (scaled >> 57)) * 9


def make_streams(seed: int, count: int, *, chain: int = 0, first: int = 0) -> Words:
    """The (4, count) streams of a chain, from stream `first` on."""
    start = np.array([seed], dtype=np.uint64)
    states = np.empty((max(count, 1), 4), dtype=np.uint64)
    states[0] = np.concatenate([splitmix64(start, position) for position in (1, 2, 3, 4)])
    for polynomial, jumps in ((_LONG_JUMP, chain), (_JUMP, first)):
        for power in range(jumps.bit_length()):
            if jumps >> power & 1:
                states[:1] = _apply(_jump_table(polynomial, power), states[:1])
    filled = 1
    while filled < count:
        stride = min(filled, _BLOCK)
        size = min(stride, count - filled)
        table = _jump_table(_JUMP, stride.bit_length() - 1)
        states[filled : filled + size] = _apply(table, states[filled - stride :][:size])
        filled += size
    return np.ascontiguousarray(states[:count].T)


def _apply(table: Words, states: Words) -> Words:
    """A jump is linear in the bits of a state, so it is the xor of one table row for each byte."""
    octets = states.astype("<u8", order="C").view(np.uint8).T + 256 * np.arange(32)[:, None]
    return np.asarray(np.bitwise_xor.reduce(table.take(octets, axis=0), axis=0))


@functools.cache
def _jump_table(polynomial: tuple[int, ...], power: int) -> Words:
    """For `2**power` jumps: row `256 * b + v` is where byte `b`, holding `v`, is taken."""
    bits = np.arange(256)
    basis = np.zeros((256, 4), dtype=np.uint64)
    basis[bits, bits // 64] = np.uint64(1) << (bits % 64).astype(np.uint64)
    if power:
        half = _jump_table(polynomial, power - 1)
        images = _apply(half, _apply(half, basis))
    else:
        walker, images = basis.T.copy(), np.zeros_like(basis)
        for bit in range(256):
            if polynomial[bit // 64] >> (bit % 64) & 1:
                images ^= walker.T
            next_words(walker)
    table = np.zeros((32, 256, 4), dtype=np.uint64)
    for bit in range(8):
        table[:, 1 << bit : 2 << bit] = table[:, : 1 << bit] ^ images[bit::8, None]
    return table.reshape(-1, 4)
