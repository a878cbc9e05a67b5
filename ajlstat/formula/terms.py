"""A parsed formula: its terms, merged and checked as a whole."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from ajlstat import limits
from ajlstat.errors import FormulaError
from ajlstat.formula.expression import Factor
from ajlstat.formula.options import ADJUSTER, TermOptions
from ajlstat.formula.syntax import as_written

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class TermSpec:
    """A product of factors, with its options. ``swept`` marks one that ``.`` brought in.

    A term that arrives already encoded has its columns side by side in ``factors``, and the labels of the
    factors that they were computed from in ``made_of``.
    """

    label: str
    factors: tuple[Factor, ...]
    options: TermOptions
    swept: bool = False
    made_of: frozenset[str] | None = None

    @cached_property
    def key(self) -> frozenset[str]:
        return self.made_of or frozenset(factor.label for factor in self.factors)

    @property
    def start(self) -> str | None:
        """The column of its event, if it is on that clock."""
        return next((factor.variables[0] for factor in self.factors if factor.is_event), None)

    @property
    def covariates(self) -> tuple[Factor, ...]:
        """Its factors, apart from any event."""
        return tuple(factor for factor in self.factors if not factor.is_event)


def event_factor(start: str) -> Factor:
    return Factor(f"since({as_written(start)})", (start,), (False,), is_event=True)


def with_event_options(term: TermSpec, events: Mapping[str, TermOptions]) -> TermSpec:
    """A term with ``since()`` has the options of that, which ``events`` has by its label."""
    if not (labels := [factor.label for factor in term.factors if factor.is_event]):
        return term
    if len(labels) > 1:
        raise FormulaError(f"The term {term.label!r} crosses two events, but can have only one clock. Keep one.")
    if term.options not in (ADJUSTER, TermOptions(), TermOptions(select=False)):
        raise FormulaError(f"The options of {term.label!r} belong inside since(), and not in a tv() around it.")
    return replace(term, options=events[labels[0]])


def add_event(events: dict[str, TermOptions], label: str, options: TermOptions) -> None:
    """An event that is written several times needs its options only once."""
    plain, known = TermOptions(select=False), events.setdefault(label, options)
    if plain not in (known, options) and known != options:
        raise FormulaError(f"The term {label!r} is written twice with different options. Give them once.")
    events[label] = options if known == plain else known


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The first term is the intercept."""

    text: str
    outcomes: tuple[Factor, ...]
    terms: tuple[TermSpec, ...]
    offsets: tuple[Factor, ...] = ()


def written_columns(summands: list[tuple[bool, TermSpec]]) -> set[str]:
    """The columns that are a term of their own, as they stand or transformed. '.' leaves them alone."""
    written = [term.factors[0] for added, term in summands if added and not term.swept and len(term.factors) == 1]
    written += [factor for added, term in summands if added for factor in term.factors if factor.is_event]
    return {factor.variables[0] for factor in written if len(factor.variables) == 1}


def assemble(text: str, outcomes: tuple[Factor, ...], summands: list[tuple[bool, TermSpec]]) -> Formula:
    """Apply (is added, term) pairs in order, merge a term that is written twice, and check the whole."""
    if len(outcomes) > limits.MAX_OUTCOMES:
        raise FormulaError(f"{len(outcomes):,} outcomes are past the limit of {limits.MAX_OUTCOMES}. Fit fewer.")
    spent = written_columns(summands)
    terms: dict[frozenset[str], TermSpec] = {}
    for added, term in summands:
        if not added:
            terms.pop(term.key, None)
        elif not (term.swept and len(term.factors) == 1 and term.factors[0].variables[0] in spent):
            terms[term.key] = merge(terms[term.key], term) if term.key in terms else term
    if len(terms) > limits.MAX_TERMS:
        raise FormulaError(f"{len(terms):,} terms are past the limit of {limits.MAX_TERMS:,}. Screen them first.")
    intercept = terms.pop(frozenset(), TermSpec(INTERCEPT, (), TermOptions()))
    intercept = replace(intercept, options=replace(intercept.options, select=False))
    formula = Formula(text, outcomes, (intercept, *terms.values()))
    _check_labels(formula)
    return formula


def _check_labels(formula: Formula) -> None:
    labels = [outcome.label for outcome in formula.outcomes]
    for label in labels:
        if labels.count(label) > 1:
            raise FormulaError(f"The outcome {label!r} is written twice. Remove one.")
    responses = {outcome.variables[0] for outcome in formula.outcomes if len(outcome.variables) == 1}
    seen = {INTERCEPT}
    for term in formula.terms[1:]:
        if term.label in seen:
            raise FormulaError(f"Two terms would both be labelled {term.label!r}. Rename that column.")
        if len(term.key) > limits.MAX_CROSSED_FACTORS:
            raise FormulaError(
                f"The term {term.label!r} is past the limit of {limits.MAX_CROSSED_FACTORS} crossed factors. "
                "Write interactions of lower order."
            )
        seen.add(term.label)
        for factor in term.factors:
            if factor in formula.outcomes or not responses.isdisjoint(factor.variables):
                raise FormulaError(f"The term {term.label!r} uses an outcome as a covariate. Remove it.")


def merge(first: TermSpec, second: TermSpec) -> TermSpec:
    if first.options == second.options:
        return first
    if ADJUSTER not in (first.options, second.options):
        raise FormulaError(f"The term {first.label!r} is written twice with different options. Keep one.")
    options = second.options if first.options == ADJUSTER else first.options
    return replace(first, options=replace(options, select=False))
