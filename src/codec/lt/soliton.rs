//! Luby's robust soliton distribution of degrees.

use fastrand::Rng;

pub(super) struct RobustSoliton {
    /// Entry d-1 is the weight of all degrees up to d.
    cumulative: Vec<f64>,
}

impl RobustSoliton {
    /// Degrees under `least`, which is at most k, get no weight.
    pub fn new(k: usize, c: f64, delta: f64, least: usize) -> Self {
        let size = k as f64;
        let ripple = c * (size / delta).ln() * size.sqrt();
        // The spike is at k/R, which is seldom whole. Rounding it up, to at least 2, is what
        // reproduces the tables of Uyeda, Xia and Chien.
        let spike = ((size / ripple).ceil() as usize).max(2).min(k);
        let mut total = 0.0;
        let cumulative = (1..=k).map(|degree| {
            let d = degree as f64;
            let ideal = if degree == 1 {
                1.0 / size
            } else {
                1.0 / (d * (d - 1.0))
            };
            let extra = match degree.cmp(&spike) {
                std::cmp::Ordering::Less => ripple / (d * size),
                std::cmp::Ordering::Equal => ripple * (ripple / delta).ln().max(0.0) / size,
                std::cmp::Ordering::Greater => 0.0,
            };
            total += if degree < least { 0.0 } else { ideal + extra };
            total
        });
        Self {
            cumulative: cumulative.collect(),
        }
    }

    pub fn sample(&self, random: &mut Rng) -> usize {
        let (total, below) = self.cumulative.split_last().unwrap_or((&0.0, &[]));
        let point = random.f64() * total;
        1 + below.partition_point(|&weight| weight <= point)
    }
}
