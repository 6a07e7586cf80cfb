# Weekly influenza admissions in each location, one to four weeks ahead.
#
# This is an innovations state-space model of the log of admissions. Growth follows the calendar,
# falls as recent cases build immunity, and has a fast and a slow trend. Each week's forecast error
# corrects the level and the trends, with one gain for the nation's error and one for the rest.
#
# A few seasons do not show how much seasons differ. So the model is run in several variants, in
# which every other winter is more severe or earlier than it was, and one set of parameters must
# serve them all. States are by (variant, lead, location): lead 2 was forecast two weeks ago.

history <- parameter()    # admissions by (week, location), or -1; week 1 is at time 0
last_week <- parameter()  # of the history
first_day <- parameter()  # the day of the year at time 0
usual <- parameter()      # each location's mean admissions, which is level 0
share <- parameter()      # each location's weight in national means
severity <- parameter()   # by variant, on the log scale
timing <- parameter()     # by variant, in days
calendar <- parameter()   # 1, or 0 for a model that does not know the time of year
caution <- parameter()    # forecast errors, relative to the errors within the history
z <- parameter()          # what is fitted: each cell has a standard normal penalty

dim(history) <- parameter(rank = 2)
dim(usual, share, severity, timing) <- parameter(rank = 1)
dim(z) <- 25
n <- length(usual)
m <- length(severity)
dim(seen, admissions, forecast) <- n
dim(season, common) <- m
dim(error, trust, pooling, pooled, local) <- c(m, n)
dim(national) <- c(m, 4)
dim(weight) <- c(4, n)
dim(level, fast, slow, immunity, level0, fast0, slow0, immunity0, shared, terms) <- c(m, 4, n)

base <- 0.1 + 0.3 * z[1]
winter_cos <- calendar * (0.1 + 0.3 * z[2])
winter_sin <- calendar * 0.3 * z[3]
holiday_peak <- calendar * (0.15 + 0.3 * z[4])
holiday_day <- 363 + 3.5 * z[5]
closure_dip <- calendar * (0.1 + 0.3 * z[6])
closure_day <- holiday_day + 7 + 3 * z[7]
depletion <- 0.1 * exp(0.8 * z[8])
power <- exp(0.25 * z[9])
immunity_kept <- plogis(2.2 + 0.7 * z[10])
fast_kept <- plogis(0.4 + 0.7 * z[11])
slow_kept <- plogis(3 + 0.6 * z[12])
pull <- 0.05 + 0.07 * z[13]
level_gain <- 1 + 0.15 * z[14]
local_level_gain <- 0.8 + 0.15 * z[15]
fast_gain <- 0.5 + 0.2 * z[16]
local_fast_gain <- 0.1 + 0.15 * z[17]
slow_gain <- 0.08 * exp(0.8 * z[18])
small_count <- 30 * exp(0.7 * z[19])
outlier <- 0.5 * exp(0.6 * z[20])
spread <- 0.2 * exp(0.4 * z[21])
spread_by_lead <- 0.5 + 0.17 * z[22]
spread_by_level <- 0.3 * z[23]
noise <- 2 * exp(z[24])
noise_by_lead <- 0.5 + 0.3 * z[25]

week <- round(time / 7) + 1
day <- first_day + time
angle <- function(days) 2 * pi * days / 365.25
bump <- function(days, width) exp((cos(angle(days)) - 1) / angle(width)^2)
clipped <- function(x) outlier * tanh(x / outlier)
holiday <- holiday_peak * bump(day - holiday_day, 6)
alternate <- tanh(3 * cos(angle(day - 15) / 2))  # 1 in one winter, and -1 in the next

# Correct last week's forecast by this week's report.
seen[] <- history[week, i]
error[, ] <- log((max(seen[j], 0) + 1) / (usual[j] * exp(level[i, 1, j] + holiday) + 1))
trust[, ] <- (seen[j] >= 0) / (1 + small_count / (usual[j] * exp(level[i, 1, j]) + seen[j] + 2))
pooling[, ] <- trust[i, j] * share[j]
pooled[, ] <- pooling[i, j] * clipped(error[i, j])
common[] <- sum(pooled[i, ]) / (sum(pooling[i, ]) + 1e-9)
local[, ] <- trust[i, j] * (error[i, j] - common[i])

level0[, 1, ] <- level[i, 1, k] + level_gain * common[i] + local_level_gain * local[i, k]
fast0[, 1, ] <- fast[i, 1, k] + fast_gain * common[i] + local_fast_gain * clipped(local[i, k])
slow0[, 1, ] <- slow[i, 1, k] + slow_gain * common[i]
immunity0[, 1, ] <- immunity[i, 1, k]
level0[, 2:4, ] <- level[i, j - 1, k]
fast0[, 2:4, ] <- fast[i, j - 1, k]
slow0[, 2:4, ] <- slow[i, j - 1, k]
immunity0[, 2:4, ] <- immunity[i, j - 1, k]

# Move every lead on by a week.
season[] <- (base - closure_dip * bump(day - closure_day, 8)
  + winter_cos * cos(angle(day + timing[i] * alternate))
  + winter_sin * sin(angle(day + timing[i] * alternate)))
shared[, , ] <- share[k] * level0[i, j, k]
national[, ] <- sum(shared[i, j, ])
update(level[, , ]) <- min(5, level0[i, j, k] + season[i] + fast0[i, j, k] + slow0[i, j, k]
  - depletion * immunity0[i, j, k] - pull * (level0[i, j, k] - national[i, j]))
update(fast[, , ]) <- fast_kept * fast0[i, j, k]
update(slow[, , ]) <- slow_kept * slow0[i, j, k]
update(immunity[, , ]) <- (immunity_kept * immunity0[i, j, k]
  + (1 - immunity_kept) * exp(power * (level0[i, j, k] + severity[i] * alternate)) / power)
initial(level[, , ]) <- -1
initial(fast[, , ]) <- 0
initial(slow[, , ]) <- 0
initial(immunity[, , ]) <- 0.5

# The score is mostly that of large counts, so they weigh more. The first weeks only set the states.
update(weight[1, ]) <- (week > 8) * sqrt(max(seen[j], 0)) / (250 * m)
update(weight[2:4, ]) <- weight[i - 1, j]
initial(weight[, ]) <- 0

mean_at <- function(x, size) size * exp(x + holiday)
size_at <- function(x, mu, lead) (
  1 / (spread^2 * lead^(2 * spread_by_lead) * exp(spread_by_level * x)
    + noise * lead^noise_by_lead / (mu + 1)))
log_density <- function(y, mu, r) (
  lgamma(y + r) - lgamma(r) + r * log(r / (r + mu)) + y * log(mu / (r + mu)))
term <- function(y, x, mu, lead) log_density(y, mu, size_at(x, mu, lead))

# The fit maximises a weighted sum of negative binomial terms, over all leads and variants.
admissions <- data()
terms[, , ] <- weight[j, k] * term(admissions[k], level[i, j, k], mean_at(level[i, j, k], usual[k]), j)
squares[] <- z[i]^2
dim(squares) <- length(z)
admissions[] ~ LogDensity(sum(terms[, , i]) - sum(squares) / (2 * n * last_week))

# The forecast is the mean of the variants. Within the history, this line adds only a constant.
lead <- week - last_week
forecast[] <- sum(level[, 1, i]) / m
admissions[] ~ NegativeBinomial(
  size = if (lead < 1) 1 else size_at(forecast[i], mean_at(forecast[i], usual[i]), max(lead, 1)) / caution^2,
  mu = if (lead < 1) usual[i] else mean_at(forecast[i], usual[i]))
