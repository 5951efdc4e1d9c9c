"""Notice the electrodes of a grid that go bad, and stand in for them from the others.

Neighbouring electrodes see nearly the same signal. With P the inverse of their covariance in
training, zᵢ = (P·x)ᵢ / √Pᵢᵢ is how far electrode i is from what the others imply, in its usual
deviations. A fault in one electrode raises its own z more than any other's.
"""

import numpy as np

_QUANTILE, _MARGIN, _LEAST_LIMIT = 0.999, 2.0, 12.0  # of z² over the median electrode's
_MOST_BAD = 1 / 3  # of the electrodes
_SHRINKAGE = 1e-5  # of the usual variance; two bridged electrodes would leave no inverse


def survey(clean: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision of filtered training EMG [time, electrode], and each one's limit."""
    covariance = clean.T.astype(float) @ clean / len(clean)
    floor = _SHRINKAGE * np.median(np.diag(covariance))
    precision = np.linalg.inv(covariance + floor * np.eye(len(covariance)))
    misfits = misfit(
        clean[: len(clean) // block * block].reshape(-1, block, len(precision)), precision
    )
    relative = misfits / np.maximum(np.median(misfits, 1, keepdims=True), 1)
    return precision, np.maximum(_MARGIN * np.quantile(relative, _QUANTILE, axis=0), _LEAST_LIMIT)


def misfit(clean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the mean z² [..., electrode] of [..., time, electrode] samples."""
    return np.add.reduce(np.square(clean @ precision), -2) / (
        clean.shape[-2] * precision.diagonal()
    )


class Electrodes:
    """Mends one recording, a block at a time. A block is judged before it is used."""

    def __init__(self, precision: np.ndarray, limits: np.ndarray, probation_blocks: int) -> None:
        self._precision, self._limits, self._probation = precision, limits, probation_blocks
        self.bad_for = np.zeros(len(limits), int)  # the blocks until each is trusted again
        self.suspect = np.zeros(len(limits), bool)  # in the last block
        self.usual_misfit = 0.0  # the median electrode's, in the last block
        self._solved = b"", np.zeros(0), np.zeros(0), np.zeros(0)

    def mended(self, clean: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Return a [time, electrode] block in which the bad and the `lost` ones are replaced."""
        most, self.suspect = _MOST_BAD * len(lost), lost.copy()
        bad = (self.bad_for > 0) | lost
        bad &= bad.sum() <= most + 1  # with more, too little is left to go by
        while True:
            mended, misfits = self._without(bad, clean)
            self.usual_misfit = float(np.partition(misfits, len(bad) // 2)[len(bad) // 2])
            over = misfits > self._limits * max(self.usual_misfit, 1)
            if mended is clean and not (over.any() or self.bad_for.any() or lost.any()):
                return clean  # as nearly always
            worst = int(np.where(over & ~bad, misfits, 0).argmax())
            if bad[worst] or not over[worst] or bad.sum() + 1 > most:
                break
            bad[worst] = True
        self.suspect |= over & bad
        self.bad_for = np.where(self.suspect, self._probation, np.maximum(self.bad_for - 1, 0))
        return mended

    def _without(self, bad: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the block with the bad electrodes as the others imply, and every one's z²."""
        precision = self._precision
        if not bad.any():
            return clean, misfit(clean, precision)
        if self._solved[0] != bad.tobytes():
            spread = np.linalg.inv(precision[np.ix_(bad, bad)])
            implied = -precision[np.ix_(~bad, bad)] @ spread
            variances = np.diag(precision)[~bad] + (implied * precision[np.ix_(~bad, bad)]).sum(1)
            self._solved = bad.tobytes(), implied, variances, np.diag(spread)
        _, implied, variances, spread = self._solved
        mended, misfits = clean.copy(), np.empty(len(bad))
        mended[:, bad] = clean[:, ~bad] @ implied
        misfits[~bad] = np.square(mended @ precision).mean(0)[~bad] / variances
        misfits[bad] = np.square(clean[:, bad] - mended[:, bad]).mean(0) / spread
        return mended, misfits
