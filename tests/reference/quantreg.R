# Writes quantreg.json: R's answers on the bundled panels. Run it from the repository's root:
#   Rscript tests/reference/quantreg.R
# It needs the packages quantreg and jsonlite.
suppressPackageStartupMessages(library(quantreg))
options(warn = -1)

cases <- list(
  cigar = list(y = "log_sales", x = c("log_price", "log_income"), group = "state", time = "year"),
  grunfeld = list(y = "inv", x = c("value", "capital"), group = "firm", time = "year"),
  wages = list(y = "log_wage", x = c("exper", "exper_sq", "union", "married"),
               group = "person", time = "year")
)
check_loss <- function(r, tau) sum(r * (tau - (r < 0)))

with_dummies <- function(data, case, factors) {
  formula <- reformulate(c(case$x, sprintf("factor(%s)", factors)), case$y)
  design <- model.matrix(formula, data)
  lapply(c(0.1, 0.25, 0.5, 0.75, 0.9), function(tau) {
    vertex <- rq.fit.br(design, data[[case$y]], tau)
    # The interior-point method ends inside the set of optima, so it agrees only if that is a point.
    inside <- rq.fit.fnb(design, data[[case$y]], tau, eps = 1e-10)
    coef <- vertex$coefficients[case$x]
    list(quantile = tau, loss = check_loss(vertex$residuals, tau), coef = unname(coef),
         coef_is_unique = max(abs(coef - inside$coefficients[case$x])) < 1e-6)
  })
}

pooled <- function(data, case) lapply(c(0.1, 0.5, 0.9), function(tau) {
  fit <- rq(reformulate(case$x, case$y), tau, data)
  se <- function(kind) unname(summary(fit, se = kind)$coefficients[-1, 2])
  list(quantile = tau, intercept = unname(coef(fit)[1]), coef = unname(coef(fit)[-1]),
       se_ker = se("ker"), se_nid = se("nid"))
})

dispersion <- function(slopes, weights) {
  centre <- solve(Reduce(`+`, weights), Reduce(`+`, Map(`%*%`, weights, slopes)))
  terms <- Map(function(b, w) t(b - centre) %*% w %*% (b - centre), slopes, weights)
  list(coef = as.vector(centre), S = sum(unlist(terms)))
}

minimum_distance <- function(groups, case) lapply(c(0.25, 0.5, 0.75), function(tau) {
  fits <- lapply(groups, function(g) rq(reformulate(case$x, case$y), tau, g))
  weights <- lapply(fits, function(f) solve(summary(f, se = "ker", covariance = TRUE)$cov[-1, -1]))
  result <- dispersion(lapply(fits, function(f) coef(f)[-1]), weights)
  n <- length(groups)
  k <- length(case$x)
  c(list(quantile = tau), result, list(delta = sqrt(n) * (result$S / n - k) / sqrt(2 * k)))
})

at_mean <- function(data, groups, case) {
  n <- length(groups)
  k <- length(case$x)
  periods <- nrow(groups[[1]])
  fits <- lapply(groups, function(g) lm(reformulate(case$x, case$y), g))
  slopes <- lapply(fits, function(f) coef(f)[-1])
  scatter <- lapply(groups, function(g) crossprod(scale(g[case$x], scale = FALSE)))
  within <- lm(reformulate(c(case$x, sprintf("factor(%s)", case$group)), case$y), data)
  pooled_variance <- tapply(resid(within)^2, data[[case$group]], sum) / (periods - 1)
  own <- dispersion(slopes, Map(function(s, f) s / sigma(f)^2, scatter, fits))$S
  centred <- sqrt(n) * (dispersion(slopes, Map(`/`, scatter, pooled_variance))$S / n - k)
  list(swamy_S = own, delta = centred / sqrt(2 * k),
       delta_adj = centred / sqrt(2 * k * (periods - k - 1) / (periods + 1)))
}

mundlak <- function(data, case) lapply(c(0.25, 0.5, 0.75), function(tau) {
  means <- sapply(data[case$x], ave, data[[case$group]])
  fit <- rq.fit.br(cbind(1, as.matrix(data[case$x]), means), data[[case$y]], tau)
  list(quantile = tau, loss = check_loss(fit$residuals, tau))
})

for (name in names(cases)) {
  case <- cases[[name]]
  data <- read.csv(sprintf("skquantpanel/datasets/data/%s.csv", name))
  groups <- split(data, data[[case$group]])
  more <- if (name == "wages") list(cre_mundlak = mundlak(data, case)) else list(
    twoway = with_dummies(data, case, c(case$group, case$time)),
    pooled = pooled(data, case),
    md_kernel = minimum_distance(groups, case),
    mean = at_mean(data, groups, case)
  )
  cases[[name]] <- c(case, list(fe = with_dummies(data, case, case$group)), more)
}
cases$made_with <- sprintf("R %s, quantreg %s", getRversion(), packageVersion("quantreg"))
jsonlite::write_json(cases, "tests/reference/quantreg.json", auto_unbox = TRUE, digits = I(14),
                     pretty = TRUE)
