"""Every constant of the default fit that was chosen, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The prior before any learning, what is reported, and the bounds on the work."""

    # The prior

    #: Prior variances, in units of an estimate's own, are the powers of this. Smaller effects could not be told from
    #: none, and would leave the share of candidates that act undetermined. A finer grid changes estimates by little.
    scale_ratio: float = 3.0
    #: With so many, the largest leaves an exact fit unshrunk.
    n_scales: int = 27
    #: A scale's weight falls as this power of it, since small effects are commoner than large ones.
    scale_decay: float = 0.4
    #: The weights of a constant, a line and a smooth curve. Most effects change little.
    kinds: tuple[float, ...] = (0.6, 0.2, 0.2)
    #: That of no level in a curve that changes. A wave has none, nor has a randomised treatment at first.
    no_level: float = 0.5
    #: That of a candidate with breaks. The kinds of those are learnt apart.
    broken_share: float = 0.2
    #: Those of one scale for all outcomes, of an effect on one outcome, and of a scale for each.
    patterns: tuple[float, ...] = (0.55, 0.15, 0.3)
    #: That of a curve that is as rough at one time as at another. The other families share the rest.
    even_roughness: float = 0.4
    #: Among many visit times, a barely detectable jump is placed to about one part in so many of the range.
    distinct_jumps: int = 100
    #: Nearby places give nearly the same jump, or bend. Their p-values allow for at most so many.
    distinct_places: tuple[int, int] = (300, 8)
    #: Ramps are logistic curves. Their scales run from the first part of a gap to the second part of all the gaps.
    ramp_scales: tuple[float, float] = (0.16, 0.1)
    #: Neighbours on their grid differ by this part of a scale, in width or in place.
    ramp_spacing: float = 0.6
    #: One that makes this part of its rise in one gap is as abrupt as a jump.
    abrupt_share: float = 0.6
    #: An outcome that shows a jump this part as clearly as any other has a full say in whether it is gradual.
    full_say: float = 0.25
    #: A gradual change must fit better than a jump by this deviance to be taken for it. Otherwise no weak jump could
    #: be listed, since a steep ramp always fits about as well.
    ramp_charge: float = 6.0
    #: A few series of counts seldom show how fast they change, so that a curve would take most real steps. Against a
    #: jump, the kinds count as if so many other terms had been of each.
    kinds_of_counts: tuple[float, ...] = (40.0, 6.0, 0.0)
    #: What overdispersion costs in deviance, for each outcome that has it.
    overdispersion_charge: float = 4.0
    #: The prior odds of two twins acting together, as a part of those of one candidate.
    pair_odds: float = 0.1

    # Evidence

    #: The working covariance counts as so many degrees of freedom in a design effect.
    model_dof: float = 4.0
    #: A term's own is ignored if it is within so many standard errors of what all terms have.
    excess_errors: float = 1.5
    #: It is measured in so many of a term's columns, which bounds the work for a factor of many levels.
    measured_columns: int = 10
    #: Twins share this part of their variance. A term stands in for several with which it shares the second.
    twin_share: float = 0.5
    share_with_several: float = 0.9
    #: The usual level, for the tests of common shocks, of a prespecified shape, and of a forced term's effect.
    test_level: float = 0.05
    #: The screen's variances are approximate, and a column with less of its length left would magnify their error.
    least_share_left: float = 0.02
    #: A jump needs so many rows on each side, or it would only fit an outlier.
    rows_beside: int = 3

    # What is reported

    #: Above this probability a term is weighed exactly, and integrated out of the others' evidence. Weak effects that
    #: are left in the residuals hide each other.
    entry_probability: float = 0.2
    #: A term is kept above this probability, and a break is listed above that.
    keep_probability: float = 0.8
    list_probability: float = 0.9
    #: A term with these odds would be kept in nearly any such study, so there is no inflation for shrinkage to undo.
    decisive_odds: float = 30.0
    #: Its prior then widens, up to so many times, which leaves little of that shrinkage.
    most_widening: float = 20.0
    #: 95% of the likelihood ratio for the place of a jump (Siegmund 1988), and of a bend. That has χ²'s 3.84 only in
    #: the limit, since the profile has a corner at each visit.
    location_cutoffs: tuple[float, float] = (7.35, 4.5)

    # Bounds on the work

    #: The most breaks in a term unless the user says, and the most columns of a term that is searched for them.
    max_breaks: int = 20
    max_breaking_columns: int = 40
    #: The candidates in the model have at most so many columns, and this part of the subjects. The rest judge them.
    max_columns: int = 150
    usable_share: float = 0.6
    #: Each round weighs at least, and at most, so many candidates from outside the model.
    n_nominees: tuple[int, int] = (3, 25)
    #: Twins are compared among so many candidates, the strongest.
    max_twins: int = 500
    #: Each penalty on the lasso's path is this part of the last. It ends after so many that do not improve it.
    lambda_ratio: float = 0.8
    lasso_patience: int = 2
    #: A larger study starts on about so many rows, and at least so many subjects. The rounds find what those miss.
    first_sample: tuple[int, int] = (20_000, 1000)
    #: Under a link the weights are wrong until the strong terms are in, so it ends once it has so many.
    enough_under_a_link: int = 10
    #: Spline functions in the lasso, and at first in a curve. A term has at most so many over all its columns.
    lasso_size: int = 7
    first_intervals: int = 32
    max_features: int = 400
    #: An unpenalised start has so many rows for each function of one term, and of all terms.
    rows_a_function: tuple[int, int] = (20, 3)
    #: A curve that uses this part of its functions gets twice as many.
    crowded_share: float = 0.6
    #: It is fitted on fewer if that loses at most this part of its degrees of freedom. Its tests need some to spare.
    cut_back_loss: float = 0.1
    least_size: int = 5
    #: Up to so many gaps between visits are all tried for a break. Of more, so many are, and the scan proposes others.
    full_grid: int = 60
    coarse_grid: int = 16
    #: The scan tries at least so many.
    fine_grid: int = 160
    #: A bend is placed to one part in so many of the range. A jump that moves by less asks for no further round.
    finest_places: int = 5000
    #: With so many subjects, and so many for each coefficient, REML's correction is well under a standard error.
    many_subjects: tuple[int, int] = (2000, 40)
    #: The variance of a cycle's harmonic k falls as exp(−b k^a), for one of these (a, b): two laws for a wave that is
    #: near a sine, one for a rounded peak, one for a sharp peak, and one for corners.
    harmonic_laws: tuple[tuple[float, float], ...] = ((1, 3), (1, 2.3), (2, 1 / 4), (2, 1 / 36), (1 / 4, 6))
    #: Fewer subjects say too little of how their outcomes correlate to correct one by another.
    joined_subjects: int = 20
    #: That correction is settled to this part of a standard error during the search, and to this at its end.
    joint_tolerances: tuple[float, float] = (0.1, 0.01)
    #: Once the mean is searched for, a smaller change in the deviance means nothing.
    negligible_deviance: float = 0.1
    #: A covariance is held during the search unless another gains this for each cell: a change of 2% in a variance.
    held_deviance: float = 2e-4
    #: Of any loop: the rounds, EM, the lasso's path, and the placing of breaks.
    max_steps: int = 30


SETTINGS = Settings()
