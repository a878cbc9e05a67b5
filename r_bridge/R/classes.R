# Columns with a class of their own, as base R's types. Each is asked what is missing and what its numbers mean.

without_foreign_class <- function(x) {
  if (!is.object(x) || is.factor(x) || (is.list(x) && !inherits(x, "POSIXlt"))) return(x)
  if (inherits(x, "AsIs")) return(without_foreign_class(structure(x, class = setdiff(oldClass(x), "AsIs"))))
  if (inherits(x, c("POSIXt", "Date"))) return(x)
  # hms ignores the units that as.double() is asked for.
  if (inherits(x, "difftime")) return(.difftime(as.vector(unclass(x)), attr(x, "units")))
  if (inherits(x, "Period")) return(period_as_difftime(x))
  if (inherits(x, c("Interval", "nanotime", "nanoduration"))) refuse_class(x)
  is_missing <- as.vector(is.na(x)) | is_declared_missing(x)
  values <- tryCatch(own_values(x), error = function(error) refuse_class(x))
  if (length(values) != length(is_missing)) refuse_class(x)
  replace(values, is_missing, NA)
}

own_values <- function(x) {
  if (inherits(x, "integer64")) {
    loadNamespace("bit64")
    # These do not all fit in a double, and two subjects must not become one.
    return(if (all(abs(x) < 2^53, na.rm = TRUE)) as.double(x) else as.character(x))
  }
  switch(typeof(x), character = as.vector(unclass(x)), logical = as.logical(x), as.double(x))
}

refuse_class <- function(x) {
  refuse("A column of class ", quoted(class(x)[1]), " cannot be read. Convert it to numbers, a factor, dates or a ",
         "difftime.")
}

# SPSS's codes for missing values. is.na() knows them only while haven is loaded, which it is not after readRDS().
is_declared_missing <- function(x) {
  values <- as.vector(unclass(x))
  range <- attr(x, "na_range")
  is_in_range <- if (length(range) == 2) values >= range[1] & values <= range[2] else FALSE
  values %in% attr(x, "na_values") | is_in_range %in% TRUE
}

# A year is 365.25 days and a month a twelfth of that, as in lubridate.
period_as_difftime <- function(x) {
  days <- 365.25 * (x@year + x@month / 12) + x@day + x@hour / 24 + x@minute / 1440 + x@.Data / 86400
  .difftime(days, "days")
}

# A zone's name, or its offset as ISO 8601 writes it. R reads "UTC+02:00" as POSIX does, with the other sign.
zone_for_python <- function(x) {
  zone <- c(attr(x, "tzone"), "")[1]
  if (!nzchar(zone)) zone <- suppressWarnings(Sys.timezone())
  if (zone %in% "UTC" || zone %in% OlsonNames()) return(zone)
  x <- as.POSIXct(x[!is.na(x)])
  clock <- as.POSIXct(format(x, "%Y-%m-%d %H:%M:%S"), tz = "UTC")
  minutes <- unique(round((as.double(clock) - as.double(x)) / 60))
  if (length(minutes) > 1) refuse("The time zone ", quoted(zone), " is not known. Use a name from OlsonNames().")
  if (!length(minutes) || minutes == 0) return("UTC")
  sprintf("UTC%s%02d:%02d", if (minutes < 0) "-" else "+", abs(minutes) %/% 60, abs(minutes) %% 60)
}

# The unit of each column from the units package, as an empty vector.
column_units <- function(columns) {
  lapply(Filter(function(column) inherits(column, "units"), columns), take_rows, 0)
}

# New data with each such column in the unit that the fit had.
in_fitted_units <- function(table, fitted) {
  for (name in intersect(names(fitted), names(column_units(as.list(table))))) {
    loadNamespace("units")
    table[[name]] <- tryCatch(`units<-`(table[[name]], units(fitted[[name]])), error = function(error) {
      refuse("The column ", quoted(name), " is not in the units that it had in the fit. Convert it.")
    })
  }
  table
}
