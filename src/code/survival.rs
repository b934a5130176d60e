//! The share of losses of each size that a code survives: counted where that is affordable, sampled beyond.

use super::losses::Losses;
use super::{Code, Positions};

const SEED: u64 = 22;
const MIN_SAMPLES: u64 = 1000;
const MAX_SAMPLES: u64 = 200_000;

/// How a code fares against the losses of one size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Survival {
    /// The number of positions lost.
    pub losses: usize,
    /// How many of the losses tried were correctable.
    pub survived: u128,
    /// How many were tried.
    pub tried: u128,
    /// Whether those were a random sample rather than all of them.
    pub sampled: bool,
}

impl Survival {
    /// The share survived, from 0 to 1.
    pub fn share(&self) -> f64 {
        self.survived as f64 / self.tried as f64
    }
}

/// What going through a code's losses showed.
pub(super) struct Census {
    /// One entry for each size from 1 to `n − k`. No larger loss is correctable.
    pub sizes: Vec<Survival>,
    /// Whether every loss that meets Hall's condition is correctable. `None` if only a sample says so.
    pub meets_hall: Option<bool>,
}

/// Spends about `work` on counting and as much on sampling. Losses of up to `safe` positions are known to be fine.
pub(super) fn census(code: &Code, safe: usize, work: u64) -> Census {
    let (n, parities) = (code.n(), code.n() - code.k());
    let totals = binomials(n);
    let pushes = work / (24 + code.checks().globals().pow(2) as u64);
    let depth = (1..=parities).take_while(|&size| totals[1..=size].iter().sum::<u128>() <= pushes.into()).count();
    let samples = (pushes / (2 * parities as u64)).clamp(MIN_SAMPLES, MAX_SAMPLES);

    let supports = (code.k()..n).map(|parity| Positions::support(code.row(parity))).collect();
    let mut walk = Walk { code, supports, losses: Losses::new(code.checks()), breaks_hall: false };
    let mut counted = vec![0; depth + 1];
    walk.count(Positions::default(), 0, &mut counted[1..]);
    let in_sample = if depth < parities { walk.sample(samples) } else { Vec::new() };

    let size = |losses: usize| {
        let (survived, tried) = match counted.get(losses) {
            Some(&count) => (count.into(), totals[losses]),
            None if losses <= safe => (totals[losses], totals[losses]),
            None => (in_sample[losses].into(), samples.into()),
        };
        Survival { losses, survived, tried, sampled: losses > depth.max(safe) }
    };
    let exhaustive = depth.max(safe) >= parities;
    let meets_hall = if walk.breaks_hall { Some(false) } else { exhaustive.then_some(true) };
    Census { sizes: (1..=parities).map(size).collect(), meets_hall }
}

/// Row `n` of Pascal's triangle. It fits for every length that a code can have.
pub(super) fn binomials(n: usize) -> Vec<u128> {
    let mut row = vec![0; n + 1];
    row[0] = 1;
    for filled in 1..=n {
        (1..=filled).rev().for_each(|i| row[i] += row[i - 1]);
    }
    row
}

struct Walk<'a> {
    code: &'a Code,
    /// The data that each parity covers.
    supports: Vec<Positions>,
    losses: Losses<'a>,
    breaks_hall: bool,
}

impl Walk<'_> {
    /// Adds to `counts[i]` the correctable ways to lose `i + 1` more positions, none before `first`.
    fn count(&mut self, lost: Positions, first: usize, counts: &mut [u64]) {
        let Some((count, deeper)) = counts.split_first_mut() else { return };
        for position in first..self.code.n() {
            let lost = lost | Positions::single(position);
            if self.losses.push(position) {
                *count += 1;
                self.count(lost, position + 1, deeper);
                self.losses.pop(position);
            } else {
                self.note_failure(lost);
            }
        }
    }

    /// Loses positions in random order, `samples` times. Entry `i` is how often the first `i` were correctable.
    fn sample(&mut self, samples: u64) -> Vec<u64> {
        let mut random = fastrand::Rng::with_seed(SEED);
        let mut order: Vec<usize> = (0..self.code.n()).collect();
        let mut survived = vec![0; order.len() + 1];
        for _ in 0..samples {
            // No code survives the loss of all its positions, so this ends in time.
            let mut size = 0;
            loop {
                survived[size] += 1;
                order.swap(size, random.usize(size..self.code.n()));
                if !self.losses.push(order[size]) {
                    break;
                }
                size += 1;
            }
            self.note_failure(order[..=size].iter().copied().collect());
            order[..size].iter().rev().for_each(|&position| self.losses.pop(position));
        }
        survived
    }

    fn note_failure(&mut self, lost: Positions) {
        self.breaks_hall = self.breaks_hall || (lost.len() <= self.supports.len() && self.meets_hall(lost));
    }

    /// Hall's condition: each lost data position can have a parity to itself, of those that remain and depend on it.
    fn meets_hall(&self, lost: Positions) -> bool {
        let mut partners = [None; Positions::CAPACITY];
        let parities = Positions::all(self.code.n()) - Positions::all(self.code.k()) - lost;
        (lost & Positions::all(self.code.k())).iter().all(|data| self.augment(data, &mut { parities }, &mut partners))
    }

    /// Finds `data` a parity among the `unvisited`, moving earlier matches aside where it must.
    fn augment(&self, data: usize, unvisited: &mut Positions, partners: &mut [Option<u8>]) -> bool {
        for parity in unvisited.iter() {
            if unvisited.contains(parity) && self.supports[parity - self.code.k()].contains(data) {
                unvisited.remove(parity);
                if partners[parity].is_none_or(|other| self.augment(other.into(), unvisited, partners)) {
                    partners[parity] = Some(data as u8);
                    return true;
                }
            }
        }
        false
    }
}
