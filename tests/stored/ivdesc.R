# The call behind the ivdesc_* entries of peer_values.json, which came from ivdesc 1.1.2 on R 4.2.2.
# Written afterwards from their "spec", and not run. From the repository's root:
#
#     Rscript tests/stored/ivdesc.R

library(ivdesc)

data <- read.csv("mest/datasets/files/401k.csv.gz")
for (name in c("inc", "age", "marr")) {
  x <- data[[name]]
  cat("ivdesc_401ksubs_", name, "\n", sep = "")
  groups <- ivdesc(x, data$p401k, data$e401k, variance = TRUE, boot = FALSE)
  print(as.data.frame(groups), digits = 15)
  print(c(balance_p = t.test(x ~ data$e401k)$p.value), digits = 15)
}
