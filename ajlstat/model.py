"""The model: it wires the stages together and computes nothing itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ajlstat.basis.splines import Splines
from ajlstat.covariance.structures import CovStruct
from ajlstat.encoding import inputs
from ajlstat.encoding.inputs import PatsyColumns
from ajlstat.encoding.lags import with_lags_marked
from ajlstat.encoding.prepare import Missing, Prepared, prepare
from ajlstat.encoding.roles import Roles
from ajlstat.errors import ConvergenceWarning, callers_frame, check_choice, warn
from ajlstat.estimators import shared_margins
from ajlstat.estimators.default.estimator import DefaultEstimator
from ajlstat.estimators.fit import Estimator
from ajlstat.estimators.paper.estimator import PaperEstimator, Tuning
from ajlstat.estimators.paper.path import group_lasso_path
from ajlstat.estimators.paper.scaled import ScaledStudy, Solver, check_one_clock, uncentred_notes
from ajlstat.estimators.reporting import report
from ajlstat.inference.sandwich import CovType, check_cov_type
from ajlstat.language import spelt
from ajlstat.parallel import Progress, progress_bar, threads
from ajlstat.regression.response import Loss
from ajlstat.results.fitted import Fitted
from ajlstat.results.path import AJLPath
from ajlstat.results.results import AJLResults, fitted_of
from ajlstat.results.sample import Sample, fitted_values
from ajlstat.results.summary.outliers import wild_value_notes
from ajlstat.storage.document import Stored
from ajlstat.tables.table import is_dask


class AJL:
    """A model with time-varying effects on several outcomes, from matrices. See `ajl` for formulas.

    Parameters
    ----------
    endog : array, series or frame
        The outcomes, one row a visit.
    exog : array, frame, patsy matrix or None
        The covariates. Each column, or each term of a patsy matrix, is a ``tv()`` term. The intercept curve
        is added for you.
    time, groups, weights, probability_weights, clusters, offset, exposure : array
        One value a row. ``groups`` may be a frame of several columns, and the last two dicts by outcome.
    baseline, df, degree, knots, missing, fixed_effects, family
        As in `ajl`. Every column of ``baseline`` is a term too.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("S1", p=4, s=2).data
    >>> model = ajlstat.AJL(data[["y1", "y2"]], data[["x1", "x2", "x3"]], time=data["t"], groups=data["id"])
    >>> model.fit().selected_terms
    ['x1', 'x2']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        time: Any,
        groups: Any,
        baseline: Any = None,
        weights: Any = None,
        df: int | None = None,
        degree: int = 3,
        knots: Any = "quantile",
        missing: Missing = "auto",
        clusters: Any = None,
        fixed_effects: bool = False,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        probability_weights: Any = None,
    ) -> None:
        roles = Roles(time, groups, weights, clusters, fixed_effects, family, offset, exposure, probability_weights)
        given = inputs.from_matrices(endog, exog, baseline, roles)
        patsy = PatsyColumns(getattr(exog, "design_info", None))
        self._set_up(prepare(given, missing, {}), patsy, df=df, degree=degree, knots=knots)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: Any,
        groups: Any,
        baseline: Any = None,
        weights: Any = None,
        df: int | None = None,
        degree: int = 3,
        knots: Any = "quantile",
        missing: Missing = "auto",
        clusters: Any = None,
        fixed_effects: bool = False,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        probability_weights: Any = None,
    ) -> AJL:
        """Make a model from a formula and a table. ``ajlstat.ajl`` is this method.

        Parameters
        ----------
        formula : str
            Outcomes, ``~``, then terms. ``tv(x)`` is a curve that may be dropped, and a bare ``x`` a constant
            effect that stays. Functions are looked up where this is called.
        data : pandas, polars or Dask frame, or dict of columns
            One row a visit, in any order. It is never changed. The rows of a Dask frame stay on the workers, and only
            `fit` takes it.
        time : str
            The column of visit times: numbers, dates or durations.
        groups : str, list of str or None
            The column of subjects, or the columns that name one together. None is a single series.
        baseline : table, optional
            One row a subject, joined on ``groups`` without being repeated for each visit.
        weights : str, optional
            A column of positive precision weights, which divide a row's variance, or a proportion's trials.
        df : int, optional
            The basis size in `fit_regularized` and `path` (default 15), and the ceiling on smoothness in
            `fit` (by default, none). A default is lowered to what the distinct times support.
        degree : int
            Of the splines.
        knots : "quantile", "uniform" or sequence
            Interior knots at quantiles of the distinct times, evenly spaced, or as given.
        missing : "auto", "drop" or "raise"
            A missing outcome costs its cell. A gap in the time, the subject, a weight or a forced term costs the row.
            "auto" fills a gap in a candidate from the other covariates, and "drop" leaves out its row too.
        clusters : str, optional
            The column of independent units above subjects, such as centres or schools. Standard errors, robust
            tests, folds and the bootstrap go by them. Subjects are nested in them, so labels may repeat.
        fixed_effects : bool
            Give each subject a free level for each outcome, so that effects come from changes within subjects.
            A baseline covariate's curve is then relative to the first time, and predictions are for the average
            subject. Only `fit` takes it.
        family : str, statsmodels Family, or dict by outcome
            "gaussian" (the default), "binomial", "poisson" or "gamma" (with a log link). Outcomes that a dict leaves
            out are Gaussian. A binomial outcome is 0 and 1, boolean, two labels of which the second is the event, or
            a proportion with its trials as ``weights``. Effects are then on the link scale, and are those on the
            population's mean. Only `fit` takes these.
        offset, exposure : str, or dict by outcome
            A column that is added to the linear predictor: as it is, or as its log for the outcomes with a log link.
            ``offset(np.log(days))`` in the formula is an offset too.
        probability_weights : str, optional
            A column of sampling, propensity or dropout weights, in any unit. A row stands for so many rows, whatever
            its variance. Errors are then always the sandwich's, and means are those of the weighted population.

        Returns
        -------
        AJL

        Raises
        ------
        FormulaError, DataError
            If the formula, an option or a table cannot be used. The message names the cause.

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("S1", p=6, s=2).data
        >>> ajlstat.ajl("y1 + y2 + y3 + y4 + y5 ~ tv(.)", data, time="t", groups="id").fit().selected_terms
        ['x1', 'x2']
        """
        frame = callers_frame()[0]
        context = {**frame.f_globals, **frame.f_locals}
        roles = Roles(time, groups, weights, clusters, fixed_effects, family, offset, exposure, probability_weights)
        read: Callable[..., inputs.Inputs] = inputs.from_formula
        if is_dask(data):
            from ajlstat.encoding.dask_inputs import from_dask as read
        given = read(formula, data, baseline, roles, context)
        return model_from_prepared(prepare(given, missing, context), df=df, degree=degree, knots=knots, kind=cls)

    def _set_up(self, prepared: Prepared, patsy: PatsyColumns, *, df: Any, degree: Any, knots: Any) -> None:
        if not isinstance(knots, str):
            knots = prepared.recipe.time.to_axis(knots, "knots")
        self._whole, self._prepared, self._patsy = prepared, shared_margins.as_patsy_codes_it(prepared), patsy
        self._splines = Splines.checked(prepared.study.distinct_times, df, degree, knots)

    @property
    def formula(self) -> str:
        """The formula of the model.

        Returns
        -------
        str
            As given, or made up from the names of the matrices.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
        >>> model.formula
        'y1 + y2 ~ tv(.)'
        """
        return self._prepared.description.formula

    @property
    def endog_names(self) -> list[str]:
        """The outcomes' labels.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
        >>> model.endog_names
        ['y1', 'y2']
        """
        return list(self._prepared.description.outcomes)

    @property
    def exog_names(self) -> list[str]:
        """The names of all columns, whether or not a fit keeps them.

        Returns
        -------
        list of str
            The intercept first.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
        >>> model.exog_names
        ['Intercept', 'x1', 'x2', 'x3']
        """
        return [name for term in self._prepared.study.terms for name in term.names]

    def fit(
        self,
        *,
        cov_struct: CovStruct | Mapping[str, CovStruct] = "auto",
        cov_type: CovType = "CR2",
        loss: Loss = "squared",
        max_changepoints: int | None = None,
        progress: Progress = "auto",
        fdr: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> AJLResults:
        """Select the terms, choose each one's shape and changepoints, and fit them.

        The model for outcome k of subject i at time t is

        ``y_ik(t) = alpha_k(t) + Σ_j x_ij(t) beta_jk(t) + e_ik(t)``

        or, under a ``family``, the same without the error for the link of the mean, fitted by quasi-likelihood.
        Each curve is a constant, a line or a smooth curve, plus jumps. A term is kept or dropped for all outcomes
        together, and they share the times of its jumps. Subjects (or clusters) are independent, and a subject's errors
        have the working covariance ``cov_struct``.

        The method is empirical Bayes. A candidate is absent or has a normal prior from a mixture of kinds and scales,
        whose weights are learnt from all candidates. A term is kept if its probability is over 0.8, and a jump is
        listed at 0.9. Estimates are posterior means, so selection does not inflate them. Evidence and errors are
        cluster-robust, and hold even if the working covariance is wrong.

        Parameters
        ----------
        cov_struct : str, or dict by outcome
            The working covariance within a subject, estimated by REML: "independence"; "exchangeable", a subject
            effect and noise; "ar1", decay in continuous time; "mixed", all three; "slopes", a subject's own level
            and slope in time, and noise; "mixed+slopes"; or "unstructured", for scheduled visits. "auto" chooses
            for each outcome by BIC, and may let its variance change with time.
        cov_type : "CR0", "CR1", "CR1S", "CR2", "CR3" or "model"
            The sandwich by subject or cluster, as clubSandwich names it, or model-based errors.
        loss : "squared" or "huber"
            Huber's loss resists outliers in the outcomes. It has no likelihood, so the criteria are NaN.
        max_changepoints : int, optional
            The most breaks to search for in one term.
        progress : bool or "auto"
            "auto" shows a bar after two seconds, in a terminal or a notebook.
        fdr : float, optional
            Select for this false discovery rate: the expected share of the selected terms that have no effect. By
            default a term is kept if its probability is over 0.8.
        n_jobs : int, optional
            Threads for the passes over a large study's rows, or -1 for all cores. The result is the same.
        verbose : bool
            Print each move of the search with its objective. `AJLResults.fit_history` keeps them.

        Returns
        -------
        AJLResults

        References
        ----------
        Chen, B. and Ran, M. (2026). A generalized adaptive joint learning framework for high-dimensional time-varying
        models. arXiv 2601.04499.

        Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear models.
        Biometrika 73, 13–22.

        Stephens, M. (2017). False discovery rates: a new deal. Biostatistics 18, 275–294.

        Urbut, S. M., Wang, G., Carbonetto, P. and Stephens, M. (2019). Flexible statistical methods for estimating and
        testing effects in genomic studies with multiple conditions. Nature Genetics 51, 187–195.

        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression with
        multi-stage samples. Survey Methodology 28, 169–181.

        Wahba, G. (1983). Bayesian "confidence intervals" for the cross-validated smoothing spline. Journal of the Royal
        Statistical Society B 45, 133–150.

        Siegmund, D. (1988). Confidence sets in change-point problems. International Statistical Review 56, 31–48.

        Huber, P. J. (1964). Robust estimation of a location parameter. Annals of Mathematical Statistics 35, 73–101.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=4, s=2)
        >>> ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit().terms["shape"].to_dict()
        {'Intercept': 'step', 'x1': 'smooth', 'x2': 'step', 'x3': 'zero', 'x4': 'zero'}
        """
        if n_jobs is not None:
            self._prepared.study.passes.check_random_access("n_jobs=", "Leave it out.")
        estimator = DefaultEstimator(
            cov_struct=cov_struct, loss=loss, max_changepoints=max_changepoints, fdr=fdr, verbose=verbose
        )
        return self._fit(estimator, cov_type, progress, n_threads=n_jobs)

    def fit_regularized(
        self,
        lambda_g: float | None = None,
        lambda_alpha: float | None = None,
        lambda_beta: float | None = 0.0,
        *,
        adaptive: bool = True,
        gamma: float = 1.5,
        two_stage: bool = True,
        tuning: Tuning = "cv",
        standardize: bool = True,
        solver: Solver = "bcd",
        cov_type: CovType = "CR2",
        seed: int = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> AJLResults:
        """Fit by Chen and Ran's penalised estimator.

        The model is that of `fit`, with every curve on one B-spline basis and visits taken as independent. It minimises

        ``‖Y − fit‖² / 2N + lambda_g Σ w ‖B_j‖ + lambda_alpha Σ w |Δa| + lambda_beta Σ w |Δb|``

        over the intercept's spline coefficients a and each term's block B_j (entries b).

        Parameters
        ----------
        lambda_g, lambda_alpha, lambda_beta : float or None
            The penalties on terms, on the intercept's differences and on the slopes'. None is tuned;
            ``lambda_beta`` always by HBIC, with 0 among the choices.
        adaptive : bool
            Take the weights w from a tuned pilot fit, as ``1 / (size**gamma + 1/N)``. Otherwise they are 1.
        gamma : float
            The power in the weights.
        two_stage : bool
            Screen without slope fusion, then fuse the selected terms with no group penalty. Otherwise
            solve all three penalties at once.
        tuning : "cv" or "hbic"
            Five folds of whole subjects, or HBIC.
        standardize : bool
            Penalise covariates and outcomes at unit variance, without centring. Results are in the
            original units either way.
        solver : "bcd" or "admm"
            The structured solver, or the paper's own as a slow second opinion.
        cov_type, progress
            As in `fit`.
        seed : int
            For the folds.
        n_jobs : int, optional
            Folds to run at once, through joblib.

        Returns
        -------
        AJLResults
            Its estimates are shrunk.

        References
        ----------
        Chen, B. and Ran, M. (2026). A generalized adaptive joint learning framework for high-dimensional time-varying
        models. arXiv 2601.04499.

        Tibshirani, R., Saunders, M., Rosset, S., Zhu, J. and Knight, K. (2005). Sparsity and smoothness via the fused
        lasso. Journal of the Royal Statistical Society B 67, 91–108.

        Zou, H. (2006). The adaptive lasso and its oracle properties. Journal of the American Statistical
        Association 101, 1418–1429.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=4, s=2)
        >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
        >>> model.fit_regularized(0.1, 0.01, adaptive=False).selected_terms
        ['x1', 'x2']
        """
        self._prepared.study.passes.check_random_access("fit_regularized()", "Use fit().")
        check_one_clock(self._prepared.study, spelt("fit_regularized()", "ajl_regularized()"))
        estimator = PaperEstimator(
            lambda_g=lambda_g,
            lambda_alpha=lambda_alpha,
            lambda_beta=lambda_beta,
            adaptive=adaptive,
            gamma=gamma,
            two_stage=two_stage,
            tuning=tuning,
            standardize=standardize,
            solver=solver,
            seed=seed,
            n_jobs=n_jobs,
        )
        return self._fit(estimator, cov_type, progress, cautions=uncentred_notes(self._prepared.study))

    def _fit(
        self,
        estimator: Estimator,
        cov_type: str,
        progress: Progress,
        *,
        n_threads: int | None = None,
        cautions: Sequence[str] = (),
    ) -> AJLResults:
        """``cautions`` are warned of, and lead the summary's notes."""
        check_choice("cov_type", cov_type, CovType)
        self._prepared.study.passes.check_open()
        check_cov_type(self._prepared.study, cov_type)
        with progress_bar(progress, "Fitting") as bar, threads(self._prepared.study.n_rows, n_threads):
            if isinstance(estimator, DefaultEstimator):
                prepared, fit = shared_margins.fit_whole(
                    self._whole,
                    lambda study: estimator.fit(with_lags_marked(study, self._whole.sources), self._splines, bar),
                )
            else:
                prepared, fit = self._prepared, estimator.fit(self._prepared.study, self._splines, bar)
            bar.update()
            found = report(fit, prepared.study, cov_type, self._splines.fixed.size)
        fitted = fitted_values(prepared.study, found.estimates.curves) if fit.known_values else fit.regression.fitted
        sample = Sample(prepared, self._splines, estimator, fitted)
        wild = wild_value_notes(sample, found.loss)
        found = replace(found, notes=(*cautions, *wild, *found.notes))
        for caution in (*cautions, *wild.values()):
            warn(caution)
        if not found.converged:
            warn("The fit did not converge, so its numbers may be off. See its summary.", ConvergenceWarning)
        recipe = prepared.recipe.only(term.label for term in found.estimates.curves.terms[1:])
        columns = {
            term.label: term.names if term.label in found.terms else term.stated_names for term in prepared.study.terms
        }
        stored = Stored(report=found, description=prepared.description, recipe=recipe, columns=columns)
        whole = Fitted(stored=stored, sample=sample, private_notes=wild, patsy=self._patsy, history=fit.history)
        if prepared.row_finder is None:
            return AJLResults(whole)
        from ajlstat.results.prediction.dask_predictions import DaskFitted

        return AJLResults(DaskFitted.of(whole, prepared.row_finder))

    def _with_rows(self, stored: Stored, estimator: Estimator) -> AJLResults:
        is_default = isinstance(estimator, DefaultEstimator)
        prepared = shared_margins.coded_for(self._whole, stored.report.terms) if is_default else self._prepared
        return AJLResults(Fitted(stored=stored, sample=Sample.again(prepared, self._splines, estimator, stored)))

    def path(self, lambdas: Any = None, *, standardize: bool = True) -> AJLPath:
        """The plain group-lasso path: no adaptive weights and no fusion.

        At each lambda it minimises ``‖Y − fit‖² / 2N + lambda Σ ‖B_j‖``, in the terms of `fit_regularized`.

        Parameters
        ----------
        lambdas : sequence of float, optional
            By default 50, evenly spaced in the log from the largest that matters down to 1% of it.
        standardize : bool
            As in `fit_regularized`.

        Returns
        -------
        AJLPath

        References
        ----------
        Yuan, M. and Lin, Y. (2006). Model selection and estimation in regression with grouped variables. Journal of
        the Royal Statistical Society B 68, 49–67.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=4, s=2)
        >>> ajlstat.ajl(study.formula, study.data, time="t", groups="id").path().coef(10).shape
        (75, 5)
        """
        self._prepared.study.passes.check_random_access("path()", "Use fit().")
        check_one_clock(self._prepared.study, "path()")
        study = self._prepared.study
        for note in uncentred_notes(study):
            warn(note)
        with threads(study.n_rows):
            lambdas, points = group_lasso_path(ScaledStudy.of(study, self._splines.fixed, standardize), lambdas)
        return AJLPath(lambdas, points, self.exog_names, self.endog_names)


def model_from_prepared(prepared: Prepared, *, df: Any, degree: Any, knots: Any, kind: type[AJL] = AJL) -> AJL:
    """The model of a study that is already encoded. It is not part of the public interface."""
    model = kind.__new__(kind)
    model._set_up(prepared, PatsyColumns(), df=df, degree=degree, knots=knots)
    return model


def with_rows(model: AJL, results: AJLResults, estimator: Estimator) -> AJLResults:
    """A loaded result, given the model that it was fitted from. It is not part of the public interface."""
    return model._with_rows(fitted_of(results).stored, estimator)


ajl = AJL.from_formula
