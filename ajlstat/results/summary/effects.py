"""The summary's estimates: constant effects, the coefficients of lines and visits, and curves at a few round times."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import TermCurves
from ajlstat.errors import listing
from ajlstat.families import GAUSSIAN, Family
from ajlstat.inference.estimates import Combination, dense_times
from ajlstat.language import spelt
from ajlstat.results.axis import Axis
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.average_subject import average_band, average_subject, has_an_average_subject
from ajlstat.results.prediction.bands import Band, Part, curve_band
from ajlstat.results.summary import cells
from ajlstat.results.summary.render import Section, shorten

MAX_TERMS, _MAX_ROWS, _MAX_VISITS, _MAX_REFERENCES = 20, 28, 12, 6
_MAX_TIMES, _LABEL_WIDTH = 5, 20
AVERAGE = "Average subject"
# By term and column.
_Bands = dict[tuple[str, int], Band]


class _Line(NamedTuple):
    """A row to be: a ``column``'s curve, or else one of its coefficients, for one outcome."""

    term: TermCurves
    column: int
    coefficient: int | None
    outcome: int


class Effects:
    """Every term has a row. If rows run short, each shows its leading outcome alone, and then its first columns."""

    def __init__(self, fitted: Fitted, outcomes: list[int], style: cells.Style) -> None:
        self.style = style
        self.fitted, self.report, self.catalog, self.outcomes = fitted, fitted.report, fitted.catalog, outcomes
        self.families, self.names = self.catalog.description.families, self.catalog.coefficient_names()
        self.has_ratios = any(self.families[k].ratio for k in outcomes)
        self.is_average = len(self.report.terms) > 1 and has_an_average_subject(fitted)
        # Round times would fall on arbitrary phases of cycles that are shorter than the study.
        span, bases = np.ptp(self.catalog.axis.ends), self.catalog.axis.bases
        self.without_cycles = any(cycle.period < span for basis in bases for cycle in basis.cycles)
        terms = [self.catalog.curves.by_label[label] for label in self.report.strongest(MAX_TERMS)]
        # The table of events has one that is constant.
        terms = [term for term in terms if term.basis.event is None or term.basis.size > 1]
        every = [self._lines(term, outcomes) for term in terms]
        self.n_lines, self.is_led = sum(map(len, every)), False
        if self.n_lines > _MAX_ROWS and len(outcomes) > 1:
            every, self.is_led = [self._lines(term, [self._lead(term)]) for term in terms], True
        most = max(map(len, every))
        while most > 2 and sum(min(len(of_term), most) for of_term in every) > _MAX_ROWS:
            most -= 1
        self.lines = [line for of_term in every for line in of_term[:most]]

    def _lead(self, term: TermCurves) -> int:
        lead = self.report.terms[term.label].lead
        return lead if lead is not None and lead in self.outcomes else self.outcomes[0]

    def _is_constant(self, term: TermCurves) -> bool:
        """Whether one row shows it. That of a curve which is most probably constant is its mean."""
        basis = term.basis
        shapes = {each.label: self.report.terms[each.label].shape for each in self.catalog.curves.terms}
        steady = {"constant", "cycle"} if self.without_cycles else {"constant"}
        changing = (label for label, shape in shapes.items() if shape not in steady)
        if term.start == 0 and self.is_average and any(self.catalog.axis_of(label).event is None for label in changing):
            return basis.size == 1
        is_plain = shapes[term.label] in steady and not (basis.shocks or basis.profiles or basis.leads)
        return basis.size == 1 or (is_plain and bool(basis.means))

    def _is_tabulated(self, term: TermCurves) -> bool:
        """Whether a term's coefficients can be read as they are."""
        basis, terms = term.basis, self.catalog.curves.terms
        if basis.means:
            return False
        if term.start == 0 and self.is_average and basis.size > 1:
            # The average subject has the intercept's coefficients only if no other term adds a curve of another kind.
            return (
                self._has_readable_basis(term)
                and all(_is_within(other, term) for other in terms)
                and basis.kind != "visits"
                and not self.fitted.terms_of_time
            )
        return self._has_readable_basis(term)

    def _has_readable_basis(self, term: TermCurves) -> bool:
        basis = term.basis
        is_irregular = basis.shocks or ((basis.breaks or basis.profiles) and term.label in self.report.searched)
        return basis.kind != "smooth" and basis.size <= _MAX_VISITS and not is_irregular

    def _lines(self, term: TermCurves, outcomes: list[int]) -> list[_Line]:
        size = 1 if self._is_constant(term) else term.basis.size if self._is_tabulated(term) else 0
        coefficients: list[int | None] = [*range(size)] or [None]
        return [_Line(term, j, m, k) for j in range(len(term.names)) for m in coefficients for k in outcomes]

    def sections(self) -> list[Section]:
        constant = [line for line in self.lines if self._is_constant(line.term)]
        changing = [line for line in self.lines if not self._is_constant(line.term) and line.coefficient is not None]
        has_cycles = any(line.term.basis.cycles for line in constant)
        found = [
            self._coefficients("Constant effects" + ", and the means of cycles" * has_cycles, constant),
            self._coefficients("Lines and visits", changing),
            *(self._curves(axis) for axis in self.catalog.axes.values()),
        ]
        *first, last = [section for section in found if section.rows]
        return [
            *first,
            Section(last.title, last.header, last.rows, last.align, cells.sentences(last.footer, *self._remarks())),
        ]

    def _remarks(self) -> list[str]:
        references = [f"{shorten(name, 24)} = {listing([level])}" for name, level in self.fitted.references.items()]
        more = " and others" if len(references) > _MAX_REFERENCES else ""
        hidden, has_events = self.n_lines - len(self.lines), len(self.catalog.axes) > 1
        of_one_outcome = spelt("results[outcome].summary()", "summary(one_outcome(fit, outcome))")
        besides = ", apart from those of time" * bool(self.fitted.terms_of_time) + ", and no event" * has_events
        is_shown = self.is_average and not self._is_constant(self.catalog.curves.terms[0])
        return [
            f"Reference levels: {', '.join(references[:_MAX_REFERENCES])}{more}." if references else "",
            f"The average subject has each column at its mean{besides}." if is_shown else "",
            "All are shown without their cycles." * self.without_cycles,
            cells.left_out(hidden, "row", of_one_outcome if self.is_led else "conf_band"),
        ]

    def _labels(self, names: list[str], lines: list[_Line]) -> list[list[str]]:
        """A name is written once for its outcomes. A single outcome takes no column."""
        shown = [name * (name != before) for name, before in zip(names, ["", *names], strict=False)]
        if len(self.outcomes) == 1:
            return [[name] for name in shown]
        outcomes = self.catalog.description.outcomes
        outcomes = tuple(name if len(name) <= _LABEL_WIDTH else f"({k + 1})" for k, name in enumerate(outcomes))
        return [[name, outcomes[line.outcome]] for name, line in zip(shown, lines, strict=True)]

    @property
    def _label_header(self) -> list[str]:
        return ["column", "outcome"][: 1 + (len(self.outcomes) > 1)]

    def _ratio_kinds(self, lines: list[_Line]) -> str:
        outcomes = self.catalog.description.outcomes
        kinds = {self.families[line.outcome].ratio for line in lines} - {None}
        members = {kind: [outcomes[k] for k in self.outcomes if self.families[k].ratio == kind] for kind in kinds}
        return "; ".join(sorted(f"{kind} for {listing(names, 3)}" for kind, names in members.items()))

    def _coefficient(self, line: _Line) -> tuple[str, Combination]:
        term, estimates = line.term, self.report.estimates
        row = int(term.column_rows(line.column)[line.coefficient or 0])
        if term.start > 0 or self._is_constant(term) or not self.is_average:
            return self.names[row], Combination(*(part[row, line.outcome] for part in self.fitted.coefficients.each))
        times = dense_times(term.basis, 2 * term.basis.size)
        design = average_subject(self.fitted, estimates.curves, times)
        weights = np.linalg.lstsq(term.basis(times), design, rcond=None)[0][[row]]
        found = estimates.combine(
            np.arange(estimates.size), np.where(np.abs(weights) > 1e-11 * np.abs(weights).max(), weights, 0.0)
        )
        return AVERAGE + self.names[row].removeprefix(term.label), Combination(
            *(part[0, line.outcome] for part in found)
        )

    def _coefficients(self, title: str, lines: list[_Line]) -> Section:
        names, rows = [], []
        for line in lines:
            name, estimate = self._coefficient(line)
            limits = estimate.value + np.array([-1, 1]) * estimate.margin(0.05)
            row = [
                self.style.within(estimate.value, estimate.se),
                self.style.number(estimate.se),
                self.style.number(estimate.tvalue, 1),
                cells.dof(estimate.dof if estimate.se > 0 else np.nan),
                cells.pvalue(estimate.pvalue),
            ]
            if self.families[line.outcome].ratio:
                ratios = np.exp(np.minimum([estimate.value, *limits], 700))
                row += [self.style.within(ratio, float(ratios[0]) * float(estimate.se)) for ratio in ratios]
            else:
                row += [""] * self.has_ratios + [self.style.within(limit, estimate.se) for limit in limits]
            names.append(name)
            rows.append(row)
        header = ["coef", "std err", "t", "df", "P>|t|", *(["ratio"] if self.has_ratios else []), "[0.025", "0.975]"]
        kinds = self._ratio_kinds(lines)
        footer = f"A ratio is exp(coef), and the limits beside it are its own: {kinds}." if kinds else ""
        if self.catalog.time.kind != "number" and any("[slope]" in name or "[bend" in name for name in names):
            footer = cells.sentences(footer, "Slopes are per day.")
        rows = [[*labels, *row] for labels, row in zip(self._labels(names, lines), rows, strict=True)]
        return Section(
            title, [*self._label_header, *header], rows, "l" * len(self._label_header) + "r" * len(header), footer
        )

    def _curves(self, axis: Axis) -> Section:
        """Those on one clock, at as many times as the page has room for."""
        lines = [line for line in self.lines if line.coefficient is None and line.term.basis.event == axis.event]
        curves = {(line.term.label, line.column): line for line in lines}
        fine = axis.fine_times()
        courses = {key: self._band(line, fine) for key, line in curves.items()}
        for count in range(_MAX_TIMES, 1, -1):
            times = axis.round_times(count)
            bands = {key: self._band(line, times) for key, line in curves.items()}
            section = self._curves_at(lines, axis, times, bands, fine, courses)
            if section.fits(self.style.width):
                break
        return section

    def _band(self, line: _Line, times: Array) -> Band:
        part: Part | None = "trend" if self.without_cycles else None
        if line.term.start == 0 and self.is_average:
            return average_band(self.fitted, times, part=part)
        return curve_band(self.report, line.term.label, line.column, times, 0.05, False, part=part)

    def _curves_at(
        self, lines: list[_Line], axis: Axis, times: Array, bands: _Bands, fine: Array, courses: _Bands
    ) -> Section:
        """The ``bands`` are at the ``times``, and the ``courses`` at ``fine`` ones."""
        is_linear = all(self.families[k].is_linear for k in self.outcomes)
        names, rows, peaks = [], [], []
        for line in lines:
            term, k, key = line.term, line.outcome, (line.term.label, line.column)
            names.append(AVERAGE if term.start == 0 and self.is_average else term.names[line.column])
            family = self.families[k]
            scale = family if term.start == 0 else Family("gaussian", "log") if family.ratio else GAUSSIAN
            rows.append(_at_times(bands[key], k, scale, with_limits=not is_linear))
            peaks.append("")
            if (at := _missed_peak(bands[key], courses[key], k)) is not None:
                peak = Band(*(part[[at]] for part in courses[key]))
                peaks[-1] = (
                    f"{_at_times(peak, k, scale, with_limits=not is_linear)[0]} at {axis.scale.format(fine[at])}"
                )
        footer = "Each cell is an estimate (standard error)."
        if not is_linear:
            kinds = self._ratio_kinds(lines)
            first = AVERAGE if self.is_average else "The intercept"
            footer = cells.sentences(
                "Each cell is an estimate (95% limits).",
                f"{first} is a mean{f', and effects are ratios: {kinds}' * bool(kinds)}." * (axis.event is None),
                f"Effects are ratios: {kinds}." * bool(kinds and axis.event),
            )
        header = [f"at {text}" for text in axis.distinct_texts(times)]
        if any(peaks):
            header, rows = [*header, "peak or trough"], [[*row, peak] for row, peak in zip(rows, peaks, strict=True)]
        rows = [[*labels, *row] for labels, row in zip(self._labels(names, lines), rows, strict=True)]
        title = "Curves" if axis.event is None else f"Curves, by {shorten(axis.scale.name, self.style.width // 2)}"
        return Section(
            title, [*self._label_header, *header], rows, "l" * len(self._label_header) + "r" * len(header), footer
        )


def _is_within(term: TermCurves, intercept: TermCurves) -> bool:
    inner, outer = term.basis, intercept.basis
    is_held = inner.kind in ("constant", outer.kind) and set(inner.breaks) <= set(outer.breaks) and not inner.cycles
    return is_held or inner.event is not None


def _missed_peak(shown: Band, course: Band, outcome: int) -> int | None:
    """Where a curve's ``course`` goes furthest beyond the values that are ``shown``, if by over a standard error."""
    values, known = course.estimate[:, outcome], shown.estimate[:, outcome]
    beyond = np.maximum(values - known.max(), known.min() - values) * ~np.isnan(course.se[:, outcome])
    at = int(beyond.argmax())
    return at if beyond[at] > max(course.se[at, outcome], 1e-6 * np.abs(values).max()) else None


def _at_times(band: Band, outcome: int, scale: Family, *, with_limits: bool) -> list[str]:
    parts: list[Array] = [scale.mean(part) for part in (band.estimate, band.lower, band.upper)]
    return [
        cells.beside(*values)
        for values in zip(
            *(part[:, outcome] for part in (parts if with_limits else (band.estimate, band.se))), strict=True
        )
    ]
