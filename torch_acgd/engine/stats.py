"""What compression saved, and what it cost."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Stats:
    """This rank's totals for the whole run, and the setting in use. Bytes are those of the messages.

    They leave out network headers, and the few all-reduces that measure the link. Encoding and decoding are timed
    on the processor's clock. On a GPU that covers only launching the work.
    """

    compressor: str
    exchange: str
    steps: int
    bytes_sent: int
    bytes_fp32: int  # what a ring all-reduce in fp32 would have sent
    error: float  # |C(g - h) - (g - h)|^2 / |g|^2 for this rank's g, on a sample of a recent step
    encode_seconds: float
    wire_seconds: float  # from sending to arrival; it includes waiting for other ranks, and overlaps backward
    decode_seconds: float
    start_seconds: float  # the first step's share of encoding and decoding, which may include compiling
    omega: float
    rounds: int = 0  # of local steps
    local_steps: int = 1
    seconds_saved: float = 0.0  # against plain DDP on this link; an estimate, and negative where we cost time
    bits: float = 32.0  # that a message takes for each value, under the compressor in use
    replicas: int = 1  # the workers that took part in the latest exchange
    bytes_of_weights: int = 0  # of FSDP2's all-gathers, which are uncompressed and part of both counts above
    apart: bool = False  # whether the ranks' data differ in kind; in rounds, a given `shift_rate` says so
    delay: int = 0  # the steps that run while a round's exchange is under way
    shift_rate: float = 0.0  # it is 0 while there are no shifts
    bytes_of_shifts: int = 0  # the part of `bytes_sent` by which rounds have learned their shifts

    @property
    def bytes_saved(self) -> int:
        return self.bytes_fp32 - self.bytes_sent

    @property
    def ratio(self) -> float:
        """How many times fewer bytes than fp32."""
        return self.bytes_fp32 / self.bytes_sent if self.bytes_sent else 1.0

    @property
    def setting(self) -> str:
        """The one in use, in words."""
        words = setting_in_words(self.compressor, self.local_steps) + " with shifts" * self._has_round_shifts
        return words + ", since the ranks' data differ" * self._avoids_rounds

    @property
    def _avoids_rounds(self) -> bool:
        return self.apart and self.local_steps == 1

    @property
    def _has_round_shifts(self) -> bool:
        return self.shift_rate > 0 and self.local_steps > 1

    def as_dict(self) -> dict[str, float | str]:
        return {**asdict(self), "bytes_saved": self.bytes_saved, "ratio": self.ratio, "setting": self.setting}

    def __str__(self) -> str:
        if not self.steps:
            return f"{self.compressor}: no gradients have been exchanged yet"
        seconds = (self.encode_seconds + self.decode_seconds - self.start_seconds) / max(1, self.steps - 1)
        rounds = (
            f" ({self.rounds} rounds, local_steps={self.local_steps})"
            if self.rounds or self.local_steps > 1
            else ""
        )
        verdict = "saved" if self.seconds_saved >= 0 else "lost"
        notes = ". Rounds are held back, since the ranks' data differ" * self._avoids_rounds
        if self._has_round_shifts:
            notes += f". Shifts are on, and have taken {with_unit(self.bytes_of_shifts, 'B')} of those bytes"
        if 2 * self.bytes_of_weights > self.bytes_sent:
            notes += (
                f". {self.bytes_of_weights / self.bytes_sent:.0%} of the bytes are FSDP2's all-gathers of the weights, "
                "which are not compressed. HSDP keeps those within a machine"
            )
        return (
            f"{self.compressor} by {self.exchange}: {with_unit(self.bytes_sent, 'B')} sent by this rank in "
            f"{self.steps} steps{rounds}, {self.ratio:.1f} times fewer than fp32; "
            f"squared error {self.error:.3f} of the gradient's (up to {2 * self.omega:.2f} is normal); "
            f"{1e3 * seconds:.1f} ms a step to encode and decode; "
            f"about {abs(self.seconds_saved):.1f} s {verdict} against plain DDP{notes}"
        )


def setting_in_words(compressor: str, local_steps: int) -> str:
    return (
        f"{compressor} in rounds of {local_steps} steps" if local_steps > 1 else f"{compressor} at every step"
    )


def with_unit(number: float, unit: str) -> str:
    prefix, size = next((each for each in (("G", 1e9), ("M", 1e6)) if abs(number) >= each[1]), ("k", 1e3))
    return f"{number / size:.1f} {prefix}{unit}"
