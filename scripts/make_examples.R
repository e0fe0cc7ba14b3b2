# Rebuilds tailfield/data/bundled from two R packages. From the repository's root:
#
#   apt-get install r-cran-fields r-cran-spatstat.data gdal-bin
#   Rscript scripts/make_examples.R

folder <- "tailfield/data/bundled"

save_table <- function(table, name) {
  path <- file.path(folder, name)
  connection <- if (endsWith(name, ".gz")) gzfile(path, "w") else file(path, "w")
  write.csv(table, connection, row.names = FALSE, na = "", quote = FALSE)
  close(connection)
}

# `z` has a row for each x and a column for each y; both are ascending cell centres.
save_grid <- function(x, y, z, step, name, band, options = character()) {
  ascii <- tempfile(fileext = ".asc")
  header <- c(ncols = length(x), nrows = length(y), xllcenter = x[1], yllcenter = y[1], cellsize = step)
  writeLines(sprintf("%s %.12g", names(header), header), ascii)
  write.table(t(z)[length(y):1, ], ascii, append = TRUE, row.names = FALSE, col.names = FALSE)
  options <- c(options, "-q -ot Float32 -co COMPRESS=DEFLATE -mo", paste0("long_name=", band), "-mo units=m -mo AREA_OR_POINT=Area")
  stopifnot(system2("gdal_translate", c(options, ascii, file.path(folder, name))) == 0)
}

# Colorado, June 1990. The source's precipitation is in centimetres.
data(COmonthlyMet, PRISMelevation, package = "fields")
year <- which(CO.years == 1990)
colorado <- data.frame(
  station_id = CO.id, name = gsub(",", " ", trimws(CO.names)), lon = CO.loc$lon, lat = CO.loc$lat,
  elevation_m = CO.elev, tmax_c = CO.tmax[year, 6, ], tmin_c = CO.tmin[year, 6, ],
  precipitation_mm = 10 * CO.ppt[year, 6, ]
)
save_table(colorado[!is.na(colorado$tmax_c), ], "colorado.csv")

# The source rounds its coordinates; cell centres are whole multiples of 2.5 arc-minutes.
lon <- round(PRISMelevation$x * 24) / 24
lat <- round(PRISMelevation$y * 24) / 24
across <- lon >= -109.55 & lon <= -100.95
up <- lat >= 36.45 & lat <= 41.55
save_grid(
  lon[across], lat[up], round(PRISMelevation$z[across, up]), 1 / 24,
  "colorado_terrain.tif", "elevation_m", "-a_srs EPSG:4326"
)

# Midwest ozone, summer 1987.
data(ozone2, package = "fields")
days <- length(ozone2$dates)
ozone <- data.frame(
  site_id = rep(ozone2$station.id, each = days),
  lon = rep(ozone2$lon.lat[, 1], each = days), lat = rep(ozone2$lon.lat[, 2], each = days),
  date = as.Date(ozone2$dates, "%y%m%d"), ozone_ppb = round(as.vector(ozone2$y), 2)
)
save_table(ozone[!is.na(ozone$ozone_ppb), ], "midwest_ozone.csv.gz")

# Lansing Woods: whether each kind of tree grows in each of 66 by 66 cells of 14 feet.
data(lansing, package = "spatstat.data")
side <- 66
cell_of <- function(position) pmin(floor(position * side + 1e-9), side - 1)
cell <- 1 + cell_of(lansing$x) + side * cell_of(lansing$y)
centres <- (1:side - 0.5) * 14
woods <- expand.grid(x_ft = centres, y_ft = centres)
kinds <- c(
  black_oak = "blackoak", hickory = "hickory", maple = "maple", red_oak = "redoak",
  white_oak = "whiteoak", other = "misc"
)
for (name in names(kinds)) {
  woods[[name]] <- as.integer(seq_len(side^2) %in% cell[lansing$marks == kinds[[name]]])
}
save_table(woods, "lansing_woods.csv.gz")

# Barro Colorado Island: whether Beilschmiedia grows in each 5 m cell of the terrain grid that
# lies wholly inside the plot.
data(bei, package = "spatstat.data")
plot <- expand.grid(x_m = seq(5, 995, 5), y_m = seq(5, 495, 5))
at <- cbind(plot$y_m / 5 + 1, plot$x_m / 5 + 1)
nearest <- function(position) 5 * floor(position / 5 + 0.5)
plot$beilschmiedia <- as.integer(paste(plot$x_m, plot$y_m) %in% paste(nearest(bei$x), nearest(bei$y)))
plot$elevation_m <- round(bei.extra$elev$v[at], 1)
plot$slope <- round(bei.extra$grad$v[at], 3)
save_table(plot, "barro_colorado.csv.gz")
