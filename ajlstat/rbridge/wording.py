"""Messages in R's spelling. What stands in quotes is the user's own text, and is left as it is."""

import re

_OPTIONS = "cov_struct|cov_type|loss|shape|family|missing|tuning|solver|knots|exposure|which"
_PHRASES = {
    "pd.to_datetime(..., format='%Y%m%d')": 'as.Date(as.character(...), format = "%Y%m%d")',
    "pd.to_datetime(..., format=...)": "as.Date(..., format = ...)",
    "pd.Categorical(..., categories=[...], ordered=True)": "factor(..., levels = c(...), ordered = TRUE)",
    "results[outcome].summary()": "summary(one_outcome(fit, outcome))",
    "working_covariance['by_visit']": "summary(fit)$working_covariance$by_visit",
    "{'age': [50, 70]}": "list(age = c(50, 70))",
    "(end - start).dt.days": "as.numeric(end - start)",
    "decimal= or thousands=": "dec =",
    "Use tz_localize to": "Use as.POSIXct() or as.Date() to",
    "plot_diagnostics()": "residuals()",
    "get_prediction()": "predict()",
    "fit_regularized": "ajl_regularized",
    "which a saved file does not hold. Pass the data to predict(), or fit the model again": (
        "which a saved fit does not hold. Pass them as data =, or fit with keep_data = TRUE"
    ),
    "a dict": "a named list",
    "results.terms": "anova(fit)",
    "must be None": "must be NULL",
    "True, False or": "TRUE, FALSE or",
}
_TOKEN = re.compile(
    "|".join(
        [
            *map(re.escape, _PHRASES),
            rf"""\b(?P<option>{_OPTIONS})=(?P<quote>['"])(?P<value>[^'"]*)(?P=quote)""",
            r"""(?P<text>(?<!\w)'[^']*'(?!\w)|"[^"]*")""",
            r"(?P<name>\b[a-z_]+)=(?P<list>\[[^\]]*\])?(?!=)",
            r"(?P<factor>\bC\()",
            r"(?P<fit>\bfit\((?P<is_empty>\))?)",
            r"(?<==)(?P<constant>True|False|None)\b|\b(?P<either>True or False)\b",
        ]
    )
)
_CONSTANTS = {"True": "TRUE", "False": "FALSE", "None": "NULL", "True or False": "TRUE or FALSE"}


def in_r(message: str) -> str:
    def respelt(match: re.Match[str]) -> str:
        if match["option"]:
            return f'{match["option"]} = "{match["value"]}"'
        if match["name"]:
            has_value = re.match(r"""[\w'"-]""", message[match.end() :])
            return f"{match['name']} =" + (f" c({match['list'][1:-1]})" if match["list"] else " " * bool(has_value))
        if match["factor"]:
            return "factor("
        if match["fit"]:
            return "ajl()" if match["is_empty"] else "ajl(..., "
        return match["text"] or (_PHRASES | _CONSTANTS)[match.group()]

    return _TOKEN.sub(respelt, message)
