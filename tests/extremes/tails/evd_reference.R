# Writes evd_reference.json: seeded samples and what R's evd package makes of them.
# Run from this folder: Rscript evd_reference.R
library(evd)
set.seed(1)
numbers <- function(x) paste0("[", paste(signif(x, 9), collapse = ", "), "]")
tight <- list(reltol = 1e-14, maxit = 5000, ndeps = rep(1e-4, 3))
tight2 <- modifyList(tight, list(ndeps = rep(1e-4, 2)))
entry <- function(name, ...) {
  fields <- list(...)
  sprintf('"%s": {%s}', name,
          paste(sprintf('"%s": %s', names(fields), sapply(fields, numbers)), collapse = ", "))
}
interval <- function(fit, which) {
  capture.output(p <- profile(fit, which = which, conf = 0.96, mesh = fit$std.err[which] / 100))
  confint(p, level = 0.95)
}

entries <- c()
for (shape in c(-0.3, 0, 0.3)) {
  x <- round(rgev(60, 10, 2, shape), 3)
  fit <- fgev(x, control = tight, std.err = FALSE)
  errors <- fgev(x, start = as.list(fit$estimate))$std.err
  entries <- c(entries, entry(paste("gev", shape), values = x, estimate = fit$estimate, sd = errors,
    deviance = fit$deviance, interval = interval(fgev(x, prob = 1 / 20), "quantile")))

  x <- round(c(runif(20, 0, 5), rgpd(80, 5, 2, shape)), 3)
  fit <- fpot(x, 5, control = tight2, std.err = FALSE)
  errors <- fpot(x, 5, start = as.list(fit$estimate))$std.err
  entries <- c(entries, entry(paste("gpd", shape), values = x, estimate = fit$estimate, sd = errors,
    deviance = fit$deviance, interval = interval(fpot(x, 5, npp = 10, mper = 5, method = "Nelder-Mead"), "rlevel")))
}
x <- round(as.numeric(arima.sim(list(ar = 0.7), 200)), 3)
entries <- c(entries, entry("clusters", values = x,
  run1 = clusters(x, 1, r = 1, cmax = TRUE), run3 = clusters(x, 1, r = 3, cmax = TRUE)))
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "evd_reference.json")
