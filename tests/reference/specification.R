# The figures from plm (2.6-2) in tests/test_specification.py and tests/test_covariance.py.
# Run from the root of the repository: Rscript tests/reference/specification.R
suppressMessages(library(plm))
options(digits = 12)
wages <- read.csv("panelhx/datasets/wages.csv")
panels <- list(balanced = wages, unbalanced = subset(wages, (id * 3 + year) %% 7 != 0 & year - 1976 <= id %% 9))
show <- function(label, test) cat(label, test$statistic, test$parameter, "\n")

for (name in names(panels)) {
  p <- pdata.frame(panels[[name]], c("id", "year"))
  f <- lwage ~ exp + wks + union + ed + fem
  pooled <- plm(f, p, model = "pooling")
  within <- plm(f, p, model = "within")
  show(paste(name, "Breusch-Pagan"), plmtest(pooled, type = "bp"))
  show(paste(name, "F"), pFtest(within, pooled))
  show(paste(name, "Hausman"), phtest(within, plm(f, p, model = "random")))
  cat(name, "Driscoll-Kraay", sqrt(diag(vcovSCC(within, maxlag = 2))), "\n")
}

p <- pdata.frame(wages, c("id", "year"))
show("two-way Breusch-Pagan", plmtest(plm(f, p, model = "pooling"), effect = "twoways", type = "bp"))
f <- lwage ~ occ + south + smsa + ind + exp + I(exp^2) + wks + ms + union + fem + blk + ed |
  occ + south + smsa + ind + fem + blk | exp + I(exp^2) + wks + ms + union
ht <- plm(f, p, model = "random", random.method = "ht", inst.method = "baltagi")
am <- plm(f, p, model = "random", random.method = "ht", inst.method = "am")
within <- plm(lwage ~ occ + south + smsa + ind + exp + I(exp^2) + wks + ms + union, p)
show("within against ht", phtest(within, ht))
show("ht against am", phtest(ht, am))
