"""A claim and its two verdicts: ours against the reference, and the paper against the reference."""

import math
import numbers
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from ._text import (
    digits_for,
    digits_to_tell_apart,
    escape,
    markdown_table,
    number,
    rounded,
    with_error,
)

# Some 300 claims at this level all pass for 997 seeds in 1000.
FALSE_ALARM = 1e-5
# An equality that an error of this share would not fail is marked as loose.
TELLING_ERROR = 0.1
_ROUNDING = 1e-12  # of a reference, which matters only if the runs all agree
HEADER = ("Claim", "Paper (quoted)", "Reference", "Ours", "Verdict", "The paper")


@dataclass
class Claim:
    """One entry of claims.json. Its numbers are rounded; its verdicts were reached before that."""

    name: str
    reference: float
    value: float | None
    std_error: float | None
    passed: bool
    reference_text: str
    value_text: str
    paper: float | str | None = None
    paper_text: str = ""
    paper_verdict: str | None = None
    why: str = ""
    notebook: str = ""
    caveat: str = ""  # what the verdict owes to a wide error bar, or why there is none
    applies: bool = True  # at these parameters. If not, it counts as passed: it fails no run

    @property
    def verdict(self) -> str:
        return "does not apply" if not self.applies else "pass" if self.passed else "FAIL"

    def withdraw(self, why: str) -> None:
        self.passed, self.applies, self.caveat = True, False, why

    def row(self) -> list[str]:
        """The cells under `HEADER`."""
        verdict = (", " if self.applies else ": ").join(filter(None, [self.verdict, self.caveat]))
        shown = [self.paper_text, self.reference_text, self.value_text]
        return [self.name, *shown, verdict, self.paper_verdict or ""]


@dataclass(frozen=True)
class Measured:
    """Our number, with the interval that chance alone leaves once in 1 / FALSE_ALARM."""

    value: float
    std_error: float | None
    low: float
    high: float

    def meets(self, low: float, high: float) -> bool:
        """Whether the interval touches [low, high]. Without an error bar it proves nothing."""
        known = math.isfinite(self.value) and math.isfinite(self.std_error or 0.0)
        return known and self.low <= high and self.high >= low


def real(value: Any, what: str) -> float:
    """`value` as a float, if it is one real number."""
    if getattr(value, "shape", None) == ():
        value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, numbers.Real):
        kind = f"shape {value.shape}" if getattr(value, "shape", ()) else type(value).__name__
        raise TypeError(f"{what} must be one number, got {kind}; pick an entry with [i]")
    return float(value)


def measure(ours: Any, std_error: float | None, dof: float | None, where: str) -> Measured:
    """Read an Estimate, a number with its standard error, or a deterministic number."""
    if hasattr(ours, "interval"):
        if std_error is not None or dof is not None:
            raise TypeError(f"{where}: an Estimate has its own error bar; drop std_error and dof")
        value = real(ours.value, f"{where}: the estimate")
        error = float(ours.std_error)
        if not math.isfinite(error):
            return Measured(value, math.nan, math.nan, math.nan)
        if value == 0 and error == 0 and math.isfinite(getattr(ours, "log_value", -math.inf)):
            raise ValueError(f"{where}: the estimate underflows; claim its logarithm")
        low, high = ours.interval(1 - FALSE_ALARM)
        return Measured(value, error, float(low), float(high))
    value = real(ours, f"{where}: the value")
    if std_error is None:
        if dof is not None:
            raise TypeError(f"{where}: dof needs std_error")
        return Measured(value, None, value, value)
    from scipy.special import ndtri, stdtrit

    error = real(std_error, f"{where}: std_error")
    if error < 0 or (dof is not None and not dof > 0):
        raise ValueError(f"{where}: std_error must not be negative, and dof must be positive")
    reach = -error * float(ndtri(FALSE_ALARM / 2) if dof is None else stdtrit(dof, FALSE_ALARM / 2))
    return Measured(value, error, value - reach, value + reach)


def judge(name: str, ours: Measured, reference: float, tolerance: float) -> Claim:
    """The claim that `ours` equals `reference`."""
    digits = digits_for(ours.value, ours.std_error or max(10 * tolerance, 2e-5 * abs(ours.value)))
    slack = tolerance + (_ROUNDING * abs(reference) if ours.std_error is not None else 0)
    passed = ours.meets(reference - slack, reference + slack)
    if not passed:  # the two must be seen to differ
        digits = max(digits, digits_to_tell_apart(ours.value, reference))
    shown = rounded(_without_noise(reference, tolerance), digits)
    text = number(shown, digits) + (f" (within {number(tolerance, 2)})" if tolerance else "")
    claim = _claim(name, ours, shown, text, passed, digits, tolerance)
    reach = max(ours.high - ours.value, ours.value - ours.low) + tolerance
    if passed and shown and reach > TELLING_ERROR * abs(reference):
        claim.caveat = f"only to {math.ceil(100 * reach / abs(reference))}%"
    return claim


def judge_bound(name: str, ours: Measured, low: float, high: float) -> Claim:
    """The claim that `ours` lies between `low` and `high`, one of which may be infinite."""
    if math.isinf(low):
        text = f"at most {number(high)}"
    else:
        text = f"at least {number(low)}" if math.isinf(high) else f"{number(low)} to {number(high)}"
    limit = low if math.isinf(high) else high
    digits = digits_for(ours.value, ours.std_error or 0.0)
    # A residual held under a tiny bound is rounding noise, which differs between processors.
    residual = ours.std_error is None and abs(ours.value) < high / 100 and high <= 1e-6
    noise = high if residual else 0.0
    claim = _claim(name, ours, rounded(limit), text, ours.meets(low, high), digits, noise)
    outside = max(low - ours.value, ours.value - high)
    if claim.passed and outside > 0 and claim.std_error:
        claim.caveat = f"{number(outside / claim.std_error, 2)} standard errors outside"
    return claim


def _claim(
    name: str, ours: Measured, reference: float, text: str, passed: bool, digits: int, noise: float
) -> Claim:
    value, error = _without_noise(ours.value, noise), ours.std_error
    if error is not None and error < 1e-12 * abs(value):
        error = 0.0
    return Claim(
        name=name,
        reference=reference,
        value=rounded(value, digits) if math.isfinite(value) else None,
        std_error=rounded(error, 3) if error is not None and math.isfinite(error) else None,
        passed=passed,
        reference_text=text,
        value_text=with_error(value, error) if error else number(value, digits),
    )


def _without_noise(value: float, tolerance: float) -> float:
    """Shorten a value that is zero within the tolerance. Under a tiny one, it is rounding noise."""
    if not abs(value) < tolerance:
        return value
    return 0.0 if tolerance <= 1e-6 else round(value, 3 - math.floor(math.log10(tolerance)))


def printed_number(paper: Any, where: str) -> Decimal | None:
    """The number that the paper prints, with its digits, or None for a statement."""
    if isinstance(paper, str):
        try:
            printed = Decimal(paper)
        except InvalidOperation:
            return None
        return printed if printed.is_finite() else None
    value = real(paper, f"{where}: paper")
    if not math.isfinite(value):
        raise ValueError(f"{where}: paper must be finite, got {value}")
    if isinstance(paper, numbers.Integral):
        return Decimal(int(paper))
    return Decimal(repr(value)).normalize() if abs(value) >= 1e4 else Decimal(repr(value))


def half_last_digit(printed: Decimal) -> float:
    """How far a number can be from `printed` and still round to it."""
    return 0.5 * 10.0 ** int(printed.as_tuple().exponent) * (1 + 1e-9)


def tally(claims: list[Claim]) -> str:
    """How many pass, of those that apply."""
    verdicts = [claim.passed for claim in claims if claim.applies]
    return f"{sum(verdicts)} of {len(verdicts)}"


def count(claims: list[Claim]) -> str:
    """The count of the verdicts on our own numbers, in words."""
    text = f"{tally(claims)} claims pass."
    if others := sum(not claim.applies for claim in claims):
        text += f" {others} more {'does' if others == 1 else 'do'} not apply at these parameters."
    return text


def summary(claims: list[Claim]) -> str:
    """The count, and whether the paper's values apply."""
    text = count(claims)
    if any(claim.paper_verdict == "not applicable" for claim in claims):
        text += " The parameters were changed, so the paper's printed values no longer apply."
    return text


def as_markdown(claims: list[Claim]) -> str:
    """The claims table, then why the paper differs where it does."""
    reasons = "".join(
        f"- **{escape(claim.name)}**: {escape(claim.why)}\n" for claim in claims if claim.why
    )
    errata = f"\nWhere the paper differs from the reference:\n\n{reasons}" if reasons else ""
    return f"{markdown_table(HEADER, [c.row() for c in claims])}\n{summary(claims)}\n{errata}"
