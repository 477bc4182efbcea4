//! What is simulated: the caches, the traffic, what happens on the way, and the settings compared.

use std::fmt::{self, Display, Formatter};
use std::num::NonZero;
use std::str::FromStr;
use std::time::Duration;

use crate::config::{Factor, Policy, Pool, Span};

pub struct Model {
    /// For each unit of a backend's weight, as are `workers`.
    pub cache_size: NonZero<usize>,
    pub workers: u32,
    pub hit_time: Duration,
    pub miss_time: Duration,
    pub arrivals: Arrivals,
    pub events: Vec<Event>,
    /// The share of all requests that a flash crowd makes, and for how long.
    pub crowd_share: f64,
    pub crowd_time: Duration,
    pub seed: u64,
}

#[derive(Clone, Copy)]
pub enum Arrivals {
    /// A Poisson process with this many requests a second.
    Rate(f64),
    /// This many clients, each asking again as soon as it has its answer.
    Clients(u32),
}

#[derive(Clone)]
pub struct Event {
    pub at: Moment,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub enum Moment {
    Request(u64),
    Time(Duration),
}

#[derive(Clone)]
pub enum Action {
    Add(String),
    Remove(String),
    Fail(String),
    Recover(String),
    FlashCrowd,
}

/// One row of the comparison.
pub struct Variant {
    pub config: Pool,
    /// Hash-mod-N stands in for the config's policy.
    pub mod_n: bool,
}

impl Variant {
    /// Every combination, where an empty list means the pool's own value and a policy of `None` is
    /// hash-mod-N. With nothing to compare: the pool as it is, without its bound, and hash-mod-N.
    pub fn all(
        pool: &Pool,
        policies: &[Option<Policy>],
        factors: &[Factor],
        floors: &[u32],
    ) -> Vec<Self> {
        fn or<T: Clone>(given: &[T], otherwise: &[T]) -> Vec<T> {
            if given.is_empty() { otherwise } else { given }.to_vec()
        }
        let own = Factor(pool.rules().factor);
        let (own_policies, own_factors) = match policies.len() + factors.len() + floors.len() {
            0 => (
                &[Some(pool.policy), None][..],
                &[own, if *own == 0 { Factor(150) } else { Factor(0) }][..],
            ),
            _ => (&[Some(pool.policy)][..], &[own][..]),
        };
        let mut variants = Vec::new();
        for policy in or(policies, own_policies) {
            let Some(policy) = policy else {
                variants.push(Self { config: pool.clone(), mod_n: true });
                continue;
            };
            for factor in or(factors, own_factors) {
                // Without a bound the floor does nothing.
                for floor in or(floors, &[*pool.hash_balance_floor])
                    .into_iter()
                    .take(if *factor == 0 { 1 } else { usize::MAX })
                {
                    let mut config = pool.clone();
                    (config.policy, config.hash_balance_factor, config.hash_balance_floor.0) =
                        (policy, Some(factor), floor);
                    // Asked for by name, bounded-load has its own default factor.
                    if policy == Policy::BoundedLoad
                        && factors.is_empty()
                        && pool.policy != policy
                        && *factor == 0
                    {
                        config.hash_balance_factor = None;
                    }
                    variants.push(Self { config, mod_n: false });
                }
            }
        }
        variants
    }
}

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time = || text.parse::<Span<true>>().map(|span| Self::Time(span.0));
        text.parse()
            .map(Self::Request)
            .or_else(|_| time())
            .map_err(|_| "write a request's number, such as 5000, or a time, such as 30s".into())
    }
}

impl Display for Event {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.action {
            Action::Add(name) => write!(f, "{name} is added"),
            Action::Remove(name) => write!(f, "{name} is removed"),
            Action::Fail(name) => write!(f, "{name} fails"),
            Action::Recover(name) => write!(f, "{name} recovers"),
            Action::FlashCrowd => write!(f, "a flash crowd starts"),
        }?;
        match self.at {
            Moment::Request(number) => write!(f, " at request {number}"),
            Moment::Time(time) => write!(f, " at {time:?}"),
        }
    }
}

impl Display for Model {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { cache_size, workers, hit_time, miss_time, seed, .. } = self;
        write!(
            f,
            "caches of {cache_size} objects and {workers} workers, {hit_time:?} a hit, \
             {miss_time:?} a miss; "
        )?;
        match self.arrivals {
            Arrivals::Rate(rate) => write!(f, "{rate} requests a second; seed {seed}"),
            Arrivals::Clients(count) => write!(f, "{count} clients; seed {seed}"),
        }?;
        self.events.iter().try_for_each(|event| write!(f, "; {event}"))
    }
}
