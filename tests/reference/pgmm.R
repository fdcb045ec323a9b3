# Prints PGMM in tests/test_dynamic.py. Run with Rscript; the numbers there are from plm 2.6-2.
suppressMessages(library(plm))
data("EmplUK", package = "plm")
full <- transform(EmplUK, n = log(emp), w = log(wage), k = log(capital), ys = log(output))
gaps <- subset(full, !(firm %% 4 == 0 & year == 1979 + firm %% 3))

numbers <- function(values) paste0("[", paste(sprintf("%.10g", values), collapse = ", "), "]")

show <- function(name, formula, data, slopes, ...) {
  two <- pgmm(formula, data, model = "twosteps", ...)
  cat(sprintf('"%s": {\n', name))
  for (fit in list(pgmm(formula, data, model = "onestep", ...), two)) {
    robust <- vcovHC(fit)
    ar <- sapply(1:2, function(order) mtest(fit, order, vcov = robust)$statistic)
    cat(sprintf("    %d: (\n", if (identical(fit, two)) 2 else 1))
    for (values in list(coef(fit)[1:slopes], sqrt(diag(robust))[1:slopes], ar)) {
      cat("        ", numbers(values), ",\n", sep = "")
    }
    cat("    ),\n")
  }
  # At two steps, what plm calls Sargan's test is Hansen's J.
  cat(sprintf('    "hansen": (%.10g, %d),\n},\n', sargan(two)$statistic, sargan(two)$parameter))
}

show("dummies", n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1) | lag(n, 2:99), full, 7, effect = "twoways")
show("pre", n ~ lag(n, 1) + w + k | lag(n, 2:4) + lag(w, 1:3), full, 3, effect = "individual")
show("collapsed", n ~ lag(n, 1) + w + k | lag(n, 2:99) + lag(w, 2:99), full, 3, effect = "individual", collapse = TRUE)
show("gaps", n ~ lag(n, 1) + w + k | lag(n, 2:99), gaps, 3, effect = "individual")
