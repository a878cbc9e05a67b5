# Values to bytes and back. ajlstat/rbridge/wire.py is the other end, and describes the layout.

wire_kinds <- c(
  "null", "raw", "list", "record", "frame",
  "number", "integer", "logical", "text", "factor", "date", "moment", "duration", "ordered"
)

# A named list, which stays one when it is empty.
record <- function(items = list()) {
  structure(as.list(items), names = as.character(names(items)))
}

as_utf8 <- function(text) {
  text <- as.character(text)
  # A C locale gives bytes past ASCII no meaning, and enc2utf8() would spell them out.
  if (!l10n_info()[["MBCS"]] && !l10n_info()[["Latin-1"]]) {
    Encoding(text[Encoding(text) == "unknown" & validUTF8(text)]) <- "UTF-8"
  }
  enc2utf8(text)
}

write_value <- function(kind, length, texts = character(), items = raw()) {
  if (length(texts)) {
    texts <- as_utf8(texts)
    if (!all(validUTF8(texts))) {
      refuse(
        "The text ", quoted(iconv(texts[!validUTF8(texts)][1], "UTF-8", "UTF-8", sub = "byte")),
        " is not valid in its encoding. Read the file again with its own encoding, or use iconv()."
      )
    }
  }
  texts <- writeBin(texts, raw(), useBytes = TRUE)
  header <- c(match(kind, wire_kinds) - 1L, length, length(texts))
  c(writeBin(header, raw(), size = 4L, endian = "little"), texts, items)
}

write_vector <- function(kind, values, texts = character()) {
  write_value(kind, length(values), texts, writeBin(as.double(values), raw(), endian = "little"))
}

encode <- function(x) {
  if (is.null(x)) return(write_value("null", 0L))
  if (is.raw(x)) return(write_value("raw", length(x), items = x))
  x <- without_foreign_class(x)
  if (inherits(x, c("POSIXt", "Date", "difftime"))) return(encode_times(x))
  if (is.list(x)) {
    kind <- if (is.null(names(x))) "list" else "record"
    return(write_value(kind, length(x), as.character(names(x)), unlist(lapply(x, encode), use.names = FALSE)))
  }
  if (is.factor(x)) {
    kind <- if (is.ordered(x)) "ordered" else "factor"
    return(write_vector(kind, as.integer(x) - 1L, replace(levels(x), is.na(levels(x)), "<NA>")))
  }
  if (is.character(x)) {
    texts <- unique(x[!is.na(x)])
    return(write_vector("text", match(x, texts) - 1L, texts))
  }
  if (!is.numeric(x) && !is.logical(x)) {
    refuse("A value of type ", quoted(typeof(x)), " cannot be used. Give numbers, text, TRUE or FALSE, or dates.")
  }
  write_vector(if (is.logical(x)) "logical" else "number", x)
}

encode_times <- function(x) {
  values <- if (inherits(x, "difftime")) as.double(x, units = "days") else as.double(x)
  if (any(is.infinite(values))) {
    refuse("A date or duration is infinite, as the min() of no values is. Set it to NA.")
  }
  if (!inherits(x, "POSIXt")) {
    return(write_vector(if (inherits(x, "Date")) "date" else "duration", values))
  }
  write_vector("moment", values, zone_for_python(x))
}

decode <- function(bytes) {
  stream <- rawConnection(bytes)
  on.exit(close(stream))
  read_value(stream)
}

read_value <- function(stream) {
  header <- readBin(stream, "integer", 3L, size = 4L, endian = "little")
  kind <- wire_kinds[header[1] + 1L]
  bytes <- readBin(stream, "raw", header[3])
  texts <- readBin(bytes, "character", sum(bytes == 0))
  Encoding(texts) <- "UTF-8"
  if (kind == "null") return(NULL)
  if (kind == "raw") return(readBin(stream, "raw", header[2]))
  if (kind %in% c("record", "frame")) {
    items <- stats::setNames(lapply(seq_len(header[2]), function(i) read_value(stream)), texts)
    return(if (kind == "frame") list2DF(items) else items)
  }
  values <- readBin(stream, "double", header[2], endian = "little")
  values[is.nan(values)] <- NA
  switch(kind,
    number = values,
    integer = as.integer(values),
    logical = as.logical(values),
    text = texts[values + 1],
    date = .Date(values),
    moment = .POSIXct(values, texts),
    duration = .difftime(values, "days")
  )
}
