//! A Kalman filter for one value that changes at a nearly constant rate.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Filter {
    pub value: f64,
    /// By the second.
    pub rate: f64,
    value_variance: f64,
    covariance: f64,
    rate_variance: f64,
}

impl Filter {
    /// `noise` is a standard deviation, here and below.
    pub fn new(value: f64, noise: f64) -> Self {
        Self { value, value_variance: noise * noise, ..Self::default() }
    }

    /// With a rate that owes nothing to what has been measured.
    pub fn with_rate(self, rate: f64, noise: f64) -> Self {
        Self { rate, covariance: 0.0, rate_variance: noise * noise, ..self }
    }

    pub fn rate_noise(self) -> f64 {
        self.rate_variance.sqrt()
    }

    /// `drift` is by how much the rate may change in one second.
    pub fn after(self, seconds: f64, drift: f64) -> Self {
        let added = drift * drift * seconds;
        Self {
            value: self.value + self.rate * seconds,
            rate: self.rate,
            value_variance: self.value_variance
                + seconds * (2.0 * self.covariance + seconds * (self.rate_variance + added / 3.0)),
            covariance: self.covariance + seconds * (self.rate_variance + added / 2.0),
            rate_variance: self.rate_variance + added,
        }
    }

    pub fn sped_up(self, factor: f64) -> Self {
        Self {
            rate: self.rate * factor,
            covariance: self.covariance * factor,
            rate_variance: self.rate_variance * factor * factor,
            ..self
        }
    }

    /// The density of a measurement that is off by `miss`, but for a constant factor. It is Student's
    /// t with five degrees of freedom, since a detector's boxes are sometimes far off.
    pub fn likelihood(&self, miss: f64, noise: f64) -> f64 {
        let variance = self.value_variance + noise * noise;
        let tail = 1.0 + miss * miss / (5.0 * variance);
        1.0 / (variance.sqrt() * tail * tail * tail)
    }

    /// With `distrust` above 0, a measurement counts the less, the further it is beyond two standard
    /// deviations.
    pub fn corrected(self, measured: f64, noise: f64, distrust: f64) -> Self {
        let (miss, variance) = (measured - self.value, self.value_variance + noise * noise);
        let variance = variance + distrust * f64::max(miss * miss - 4.0 * variance, 0.0);
        let (value_gain, rate_gain) = (self.value_variance / variance, self.covariance / variance);
        Self {
            value: self.value + value_gain * miss,
            rate: self.rate + rate_gain * miss,
            value_variance: self.value_variance * (1.0 - value_gain),
            covariance: self.covariance * (1.0 - value_gain),
            rate_variance: self.rate_variance - rate_gain * self.covariance,
        }
    }

    /// The mean and variance of a mixture in which `other` has this `share`.
    pub fn mixed(self, other: Self, share: f64) -> Self {
        let mix = |ours: f64, theirs: f64| ours + share * (theirs - ours);
        let (apart, faster) = (other.value - self.value, other.rate - self.rate);
        let spread = share * (1.0 - share);
        Self {
            value: mix(self.value, other.value),
            rate: mix(self.rate, other.rate),
            value_variance: mix(self.value_variance, other.value_variance) + spread * apart * apart,
            covariance: mix(self.covariance, other.covariance) + spread * apart * faster,
            rate_variance: mix(self.rate_variance, other.rate_variance) + spread * faster * faster,
        }
    }
}
