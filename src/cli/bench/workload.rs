//! The mixes of reads and writes, and the keys that they pick.

use fastrand::Rng;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// 90% puts, 10% gets, uniform keys
    WriteHeavy,
    /// 5% puts, 95% gets, zipfian keys
    ReadHeavy,
    /// 50% puts, 50% gets, uniform keys
    Balanced,
    /// Only puts, of sequential keys, into an empty store
    WriteOnly,
}

impl Workload {
    pub fn name(self) -> &'static str {
        match self {
            Self::WriteHeavy => "write-heavy",
            Self::ReadHeavy => "read-heavy",
            Self::Balanced => "balanced",
            Self::WriteOnly => "write-only",
        }
    }

    pub fn write_percent(self) -> u8 {
        match self {
            Self::WriteHeavy => 90,
            Self::ReadHeavy => 5,
            Self::Balanced => 50,
            Self::WriteOnly => 100,
        }
    }

    pub fn distribution(self, keys: u64) -> Distribution {
        match self {
            Self::WriteHeavy | Self::Balanced => Distribution::Uniform(keys),
            Self::ReadHeavy => Distribution::Zipfian(Zipfian::new(keys)),
            Self::WriteOnly => Distribution::Sequential,
        }
    }
}

pub enum Distribution {
    Uniform(u64),
    Zipfian(Zipfian),
    Sequential,
}

impl Distribution {
    /// The number of the key for the run's `operation`-th call.
    pub fn pick(&self, operation: u64, random: &mut Rng) -> u64 {
        match self {
            Self::Uniform(keys) => random.u64(..*keys),
            Self::Zipfian(zipfian) => zipfian.pick(random),
            Self::Sequential => operation,
        }
    }
}

/// Picks the key of rank `r` in proportion to `1 / r^0.99`.
pub struct Zipfian {
    keys: u64,
    /// The bounds of the range from which a random value of `area` is drawn.
    low: f64,
    high: f64,
}

impl Zipfian {
    const SKEW: f64 = 0.99;
    /// A prime larger than any key count, so multiplying by it modulo the key count permutes the keys.
    const SCATTER: u128 = (1 << 61) - 1;

    fn new(keys: u64) -> Self {
        Self { keys, low: Self::area(1.5) - 1.0, high: Self::area(keys as f64 + 0.5) }
    }

    /// The integral of `1 / x^SKEW`.
    fn area(x: f64) -> f64 {
        x.powf(1.0 - Self::SKEW) / (1.0 - Self::SKEW)
    }

    /// Inverse transform sampling: rank `r` gets the area from `r - 0.5` to `r + 0.5`. That is within 3% of the exact
    /// weight at rank 2, and closer at higher ranks. `low` is chosen so that rank 1 gets its exact weight.
    fn pick(&self, random: &mut Rng) -> u64 {
        let area = self.low + random.f64() * (self.high - self.low);
        let rank = (area * (1.0 - Self::SKEW)).powf(1.0 / (1.0 - Self::SKEW)).round() as u64;
        // Popular keys should not be neighbours in the log.
        (u128::from(rank.clamp(1, self.keys)) * Self::SCATTER % u128::from(self.keys)) as u64
    }
}

pub fn key(number: u64) -> [u8; 16] {
    u128::from(number).to_be_bytes()
}
