"""This module defines the record that ties a bit plane to its source layer."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BitPlane:
    """Says which part of a source layer an analog layer computes.

    Attributes:
        source: The name of the source layer.
        number: The plane's number among those of that layer, from 0.
        input_plane: Which plane of the input it takes, from 0 for the lowest bit.
        weight_plane: Which plane of the weights it holds, likewise.
    """

    source: str
    number: int
    input_plane: int
    weight_plane: int
