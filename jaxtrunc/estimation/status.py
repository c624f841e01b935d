"""What a release says of itself, and of each column. All is decided from noisy answers."""

import enum


class Status(enum.IntEnum):
    """Why a fit has parameters, or has none."""

    OK = 0
    TOO_FEW_ROWS = 1
    CONSTANT_COLUMN = 2
    NOT_CONVERGED = 3
    INVALID_ARGUMENT = 4
    LOW_SURVIVAL = 5
    NOT_MIXED = 6
    NOT_IDENTIFIED = 7
    INVALID_RESPONSE = 8
    INVALID_EVENT = 9
    NO_EVENTS = 10


class ColumnStatus(enum.IntEnum):
    """What is wrong with one column or coefficient. The others stand.

    Attributes:
        SOUND: Nothing.
        CONSTANT: One value is all that could be seen. Its mean is that value.
        RARE: Other values are too rare to be measured. Its mean is at or near the usual value.
        NOISY: Noise hides its spread or its coefficient, which is shrunk.
        CLIPPED: A long tail was cut, so its spread is probably too small.
        EMPTY: It holds no numbers, or none that the family allows.
        NOT_FOUND: Its values did not show through the noise.
    """

    SOUND = 0
    CONSTANT = 1
    RARE = 2
    NOISY = 3
    CLIPPED = 4
    EMPTY = 5
    NOT_FOUND = 6
