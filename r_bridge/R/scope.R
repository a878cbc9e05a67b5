# An environment with just what some code needs, so that a saved fit holds the user's functions but not their data.

# The names that code takes from outside, as `functions` and as `values`.
free_names <- function(code) {
  found <- new.env(parent = emptyenv())
  walk_names(code, character(), found)
  list(functions = unique(as.character(found$functions)), values = unique(as.character(found$values)))
}

# Notes the free names of `x` in `found`, and returns the names that are local after it.
walk_names <- function(x, local, found) {
  if (is.name(x)) found$values <- c(found$values, setdiff(as.character(x), c(local, "", "...")))
  if (!is.call(x) || is_call_to(x, c("::", ":::", "quote"))) return(local)
  if (is_call_to(x, "function")) {
    walk_all(c(as.list(x[[2]]), list(x[[3]])), c(local, names(x[[2]])), found)
    return(local)
  }
  if (is_call_to(x, c("$", "@"))) return(walk_names(x[[2]], local, found))
  if (is_call_to(x, c("<-", "=", "for")) && is.name(x[[2]])) {
    return(walk_all(as.list(x)[-(1:3)], c(walk_names(x[[3]], local, found), as.character(x[[2]])), found))
  }
  if (!is.name(x[[1]])) return(walk_all(as.list(x), local, found))
  found$functions <- c(found$functions, as.character(x[[1]]))
  walk_all(as.list(x)[-1], local, found)
}

walk_all <- function(parts, local, found) {
  for (i in seq_along(parts)) local <- walk_names(parts[[i]], local, found)
  local
}

# A copy of what `used` (from free_names) finds in `from`. Packages are referred to, and not copied.
# `copies` pairs each environment met so far with its copy, so that functions may call each other.
minimal_scope <- function(used, from, copies = new.env(parent = emptyenv())) {
  top <- if (isNamespace(topenv(from))) topenv(from) else baseenv()
  if (identical(from, top)) return(top)
  scope <- copy_of(from, top, copies)
  for (name in setdiff(c(used$values, used$functions), names(scope))) {
    mode <- if (name %in% used$values) "any" else "function"
    home <- from
    while (!is_end(home, top) && !exists(name, home, mode = mode, inherits = FALSE)) home <- parent.env(home)
    if (!is_end(home, top)) {
      # Taken before the copy is made, which may come back to this name.
      scope[[name]] <- NULL
      scope[[name]] <- minimal_value(get(name, home, mode = mode), copies)
    }
  }
  scope
}

is_end <- function(home, top) {
  identical(home, top) || identical(home, emptyenv())
}

copy_of <- function(from, top, copies) {
  for (pair in copies$pairs) {
    if (identical(pair$from, from)) return(pair$scope)
  }
  scope <- new.env(parent = top)
  copies$pairs <- c(copies$pairs, list(list(from = from, scope = scope)))
  scope
}

minimal_value <- function(value, copies) {
  if (is.list(value) && !is.object(value)) {
    value[] <- lapply(value, minimal_value, copies)
  } else if (typeof(value) == "closure" && !isNamespace(environment(value))) {
    # A source reference would bring the whole script along.
    value <- utils::removeSource(value)
    used <- free_names(call("function", formals(value), body(value)))
    environment(value) <- minimal_scope(used, environment(value), copies)
  }
  value
}
