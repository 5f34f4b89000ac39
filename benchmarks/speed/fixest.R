# Absorbed 2SLS in fixest, on the columns that fixest.py has written. It prints one line of JSON.
suppressMessages(library(fixest))
arguments <- commandArgs(trailingOnly = TRUE)
setFixest_nthreads(0)  # every core, as mest has; its default is half of them

columns <- read.csv(file.path(arguments[1], "columns.csv"))
file <- file(file.path(arguments[1], "values"), "rb")
read <- function(kind, rows) {
  values <- readBin(file, "double", rows)
  switch(kind, category = factor(as.integer(values)), integer = as.integer(values), values)
}
data <- as.data.frame(setNames(Map(read, columns$kind, columns$rows), columns$name))
close(file)

seconds <- c()
while (length(seconds) < 2 || (length(seconds) < 8 && sum(seconds[-1]) < as.numeric(arguments[3]))) {
  seconds <- c(seconds, system.time({
    fit <- feols(as.formula(arguments[2]), data, cluster = ~hospital, notes = FALSE)
    answer <- c(coef(fit)[[1]], se(fit)[[1]])
    rm(fit)
  })[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) * 1024 / 1e9
cat(sprintf(
  '{"first": %f, "warm": %f, "peak": %f, "answer": [%.15g, %.15g]}\n',
  seconds[1], median(seconds[-1]), peak, answer[1], answer[2]
))
