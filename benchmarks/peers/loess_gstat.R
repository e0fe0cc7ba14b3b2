# Rscript loess_gstat.R FOLDER SPAN SILL RANGE NUGGET
# Loess and ordinary kriging of its residuals, from stations.csv to targets.csv. Writes found.csv,
# and prints the CPU seconds of that work alone.
suppressMessages(library(gstat))
given <- commandArgs(TRUE)
setwd(given[1])
number <- as.numeric(given[-1])
stations <- read.csv("stations.csv")
targets <- read.csv("targets.csv")

seconds <- system.time({
  fit <- loess(value ~ x + y + elevation_m, stations, span = number[1], degree = 2,
               control = loess.control(surface = "direct"))
  trend <- predict(fit, targets, se = TRUE)
  stations$residual <- residuals(fit)
  model <- vgm(number[2], "Sph", number[3], number[4])
  kriged <- krige(residual ~ 1, ~ x + y, stations, targets, model, debug.level = 0)
})
found <- data.frame(mean = trend$fit + kriged$var1.pred, sd = sqrt(trend$se.fit^2 + kriged$var1.var))
write.csv(found, "found.csv", row.names = FALSE)
cat(seconds[["user.self"]] + seconds[["sys.self"]])
