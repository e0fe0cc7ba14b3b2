# Freezes R's loess and gstat on simulated stations: Rscript r_reference.R > r_reference.json
suppressMessages({ library(gstat); library(jsonlite) })
set.seed(1)
places <- function(n, margin) {
  x <- round(runif(n, -margin, 300 + margin), 3)
  y <- round(runif(n, -margin, 180 + margin), 3)
  data.frame(x, y, height = round(1500 + 600 * sin(x / 50) + rnorm(n, sd = 250)))
}
data <- places(90, 0)
data$value <- round(with(data, 30 - height / 150 + 2 * sin(x / 30) * cos(y / 25) + rnorm(90, sd = 0.5)), 3)
target <- places(12, 20)

smooth <- function(covariates, span, degree, rows = seq_len(nrow(data))) {
  fit <- loess(reformulate(c("x", "y", covariates), "value"), data[rows, ], span = span, degree = degree,
               control = loess.control(surface = "direct", statistics = "exact"))
  found <- predict(fit, target, se = TRUE)
  list(covariates = I(covariates), span = span, degree = degree, rows = rows - 1,
       mean = unname(found$fit), se = unname(found$se.fit), scale = found$residual.scale)
}

kriged <- function(family, code, range, covariates, trend, terms) {
  model <- vgm(2, code, range, 0.3, kappa = 1.2)
  formula <- reformulate(c(terms, covariates), "value")
  found <- krige(formula, ~ x + y, data, target, model, debug.level = 0)
  left <- krige.cv(formula, ~ x + y, data, model = model, verbose = FALSE)
  list(variogram = list(family = family, sill = 2, range = range, nugget = 0.3, smoothness = 1.2),
       covariates = I(covariates), trend = trend, mean = found$var1.pred, sd = sqrt(found$var1.var),
       left_mean = left$var1.pred, left_sd = sqrt(left$var1.var))
}

binned <- function(...) variogram(value ~ height, ~ x + y, data, ...)[c("np", "dist", "gamma")]

cat(toJSON(digits = 14, auto_unbox = TRUE, dataframe = "columns", list(
  data = data, target = target,
  loess = list(
    smooth(character(), 0.3, 1), smooth(character(), 0.75, 2), smooth("height", 0.35, 2),
    smooth("height", 1, 1), smooth("height", 2.5, 2), smooth("height", 0.6, 2, c(1:90, 1:7))
  ),
  kriging = list(
    kriged("exponential", "Exp", 60, character(), 0, "1"),
    kriged("spherical", "Sph", 25, "height", 0, "1"),
    kriged("spherical", "Sph", 150, "height", 1, c("x", "y")),
    kriged("matern", "Mat", 20, character(), 2, c("x", "y", "I(x^2)", "I(x*y)", "I(y^2)"))
  ),
  omnidirectional = binned(cutoff = 120, width = 10),
  directional = binned(cutoff = 120, width = 20, alpha = c(0, 45, 90, 135))
)), "\n")
