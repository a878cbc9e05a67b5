# The user's tables: checked, looked up by name, and laid out for Python.

as_table <- function(x, what) {
  if (is.data.frame(x)) return(x)
  if (!is.list(x) || is.null(names(x))) {
    refuse(what, " must be a data frame, not a ", class(x)[1], ". Convert it with as.data.frame().")
  }
  if (length(unique(lengths(x))) > 1) refuse("The columns of ", what, " must be of one length.")
  list2DF(x)
}

# data.table sorts and changes columns in place, a plain data frame's too, so a reference would not keep the rows.
own_copy <- function(data) {
  unserialize(serialize(as.data.frame(data), NULL, xdr = FALSE))
}

# Every column of both tables, in one named list. Python refuses a name that is used and stands twice.
all_columns <- function(data, baseline) {
  columns <- c(as.list(data), as.list(baseline))
  names(columns)[is.na(names(columns))] <- "NA"
  columns
}

is_wide <- function(column) {
  is.matrix(column) && ncol(column) > 1
}

# Python refuses text with more values as a factor.
max_text_levels <- 100

# Columns that are not `used` go by name only, so that Python can suggest one for a misspelt name. Text goes with the
# order that factor() would give it.
table_payload <- function(x, used) {
  if (is.null(x)) return(NULL)
  names <- as_utf8(replace(names(x), is.na(names(x)), "NA"))
  wanted <- names %in% as_utf8(used)
  columns <- vector("list", length(names))
  columns[wanted] <- Map(column_payload, as.list(x)[wanted], names[wanted])
  texts <- lapply(Filter(is.character, stats::setNames(columns, names)), function(text) unique(as_utf8(text)))
  sorted <- lapply(Filter(function(text) length(text) <= max_text_levels && all(validUTF8(text)), texts), sort)
  list(names = names, columns = columns, rows = attr(x, "row.names"), sorted = record(sorted))
}

is_flat <- function(column) {
  inherits(column, "POSIXlt") || (typeof(column) %in% c("logical", "integer", "double", "character") &&
    length(dim(column)) <= 2)
}

column_payload <- function(column, name) {
  if (!is_flat(column)) {
    refuse("The column ", quoted(name), " holds lists or other containers. Give one number, label or date a cell.")
  }
  # A matrix is evaluated in R like an expression, so Python needs only to know where it is missing.
  if (is_wide(column)) ifelse(stats::complete.cases(column), 0, NA) else column
}

# A function from column names and visits to those columns there. `link` gives each visit's row of `baseline`.
column_reader <- function(data, baseline, link) {
  columns <- all_columns(data, baseline)
  function(names, rows) {
    lapply(stats::setNames(match(names, names(columns)), names), function(j) {
      take_rows(columns[[j]], if (j > length(data)) link[rows] else rows)
    })
  }
}

take_rows <- function(x, rows) {
  if (is.matrix(x)) x[rows, , drop = FALSE] else x[rows]
}

in_subset <- function(data, subset) {
  if (is.null(data) || is.null(subset)) return(data)
  if (nrow(data) != subset$of) refuse("data must be the whole table of the fit, with ", subset$of, " rows.")
  data[subset$rows, , drop = FALSE]
}

# A result with one row for each row of `data` takes its row names.
with_row_names <- function(result, data) {
  if (!is.null(data) && .row_names_info(data) > 0) row.names(result) <- attr(data, "row.names")
  result
}
