# CPU seconds for the sparse work in one fusion likelihood, in spam: refactor P, take its log
# determinant, and whiten the columns. Usage: Rscript fusion_spam.R FOLDER CELLS COLUMNS REPEATS
suppressMessages(library(spam))
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:4])
doubles <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "double", file.size(path) / 8)
}
precision <- new("spam",
  entries = doubles("entries"), colindices = as.integer(doubles("indices") + 1),
  rowpointers = as.integer(doubles("pointers") + 1), dimension = rep(sizes[1], 2)
)
right <- matrix(doubles("right"), sizes[1], sizes[2])
root <- suppressWarnings(chol(precision, memory = list(nnzR = 200 * sizes[1])))
started <- proc.time()
for (turn in seq_len(sizes[3])) {
  root <- update(root, precision)
  value <- 2 * sum(log(diag(root))) + sum(diag(crossprod(forwardsolve(root, right))))
}
cat(sum((proc.time() - started)[1:2]) / sizes[3], format(value, digits = 15), "\n")
