//! Popularity as web traffic has it: the key of rank `r` has weight `1 / r^skew`.

/// The running total of the weights.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(keys: u32, skew: f64) -> Self {
        let add = |total: &mut f64, rank| {
            *total += libm::pow(f64::from(rank), -skew);
            Some(*total)
        };
        Self((1..=keys).scan(0.0, add).collect())
    }

    /// A rank, from 0.
    pub fn draw(&self, rng: &mut fastrand::Rng) -> usize {
        let point = rng.f64() * self.0.last().unwrap_or(&0.0);
        self.0.partition_point(|&total| total < point)
    }
}
