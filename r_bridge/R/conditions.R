# Errors and warnings, which carry no call: it could hold the user's whole table.

refuse <- function(...) {
  stop(errorCondition(paste0(...), class = "ajlstat_error"))
}

caution <- function(message) {
  warning(warningCondition(message, class = "ajlstat_warning"))
}

quoted <- function(text) {
  paste0("'", ifelse(nchar(text) > 70, paste0(substr(text, 1, 67), "..."), text), "'")
}

# A method's `...` must not swallow a misspelt argument.
check_no_more <- function(...) {
  if (...length()) {
    name <- c(...names(), "")[1]
    refuse(if (is.na(name) || !nzchar(name)) "There are too many arguments." else
      paste0("There is no argument ", quoted(name), "."), " See the help page.")
  }
}

# Where other packages pass arguments of their own, an error would stop them.
warn_of_unused <- function(...) {
  if (...length()) {
    names <- c(...names(), character(...length()))[seq_len(...length())]
    caution(paste0("Not used: ", toString(ifelse(nzchar(names), quoted(names), "an unnamed argument")), "."))
  }
}

check_choice <- function(value, name, choices) {
  if (!is.character(value) || length(value) != 1 || !value %in% choices) {
    refuse(name, " must be ", paste0("\"", choices, "\"", collapse = " or "), ".")
  }
  value
}

check_fit <- function(fit) {
  if (!inherits(fit, "ajl")) {
    refuse("This needs a fit from ajl() or ajl_regularized(), not a ", class(fit)[1], ".")
  }
}

check_flag <- function(value, name) {
  if (!isTRUE(value) && !isFALSE(value)) refuse(name, " must be TRUE or FALSE.")
  value
}

level_to_alpha <- function(level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    refuse("The level must be one number between 0 and 1, such as 0.95.")
  }
  1 - level
}

# The frame of the innermost of a package's `functions` that is running, or NULL. They tell a method nothing themselves.
calling_frame <- function(package, functions) {
  if (!isNamespaceLoaded(package)) return(NULL)
  bodies <- lapply(Filter(is.function, mget(functions, asNamespace(package), ifnotfound = list(NULL))), body)
  for (i in rev(seq_len(sys.nframe()))) {
    if (any(vapply(bodies, identical, NA, body(sys.function(i))))) return(sys.frame(i))
  }
}
