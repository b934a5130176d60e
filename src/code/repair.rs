//! Repair plans: which positions to read, and how to combine them.

use super::cheapest::{cheapest_sources, cost};
use super::checks::Checks;
use super::kernel::Transform;
use super::losses::Budget;
use super::{CodeError, Positions, gf};

/// A few milliseconds, since a read waits for it. On a long code with many global checks, the best so far is used.
const SEARCH_WORK: u64 = 6_000_000;

/// A way to compute some positions of a stripe from others. [`Code::plan`](super::Code::plan) makes one.
#[derive(Debug)]
pub struct RepairPlan {
    sources: Vec<usize>,
    targets: Vec<usize>,
    local: Positions,
    transform: Transform,
}

impl RepairPlan {
    /// The positions to read, in ascending order. Each one is needed.
    pub fn sources(&self) -> &[usize] {
        &self.sources
    }

    /// The positions computed, in ascending order.
    pub fn targets(&self) -> &[usize] {
        &self.targets
    }

    /// Whether the position `target` is computed from its own group alone.
    pub fn is_local(&self, target: usize) -> bool {
        self.local.contains(target)
    }

    /// Overwrites `targets` from `sources`, given in the order of [`targets`](Self::targets) and
    /// [`sources`](Self::sources).
    ///
    /// # Errors
    /// If there are too many or too few blocks, or they are not all equally long.
    pub fn apply(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), CodeError> {
        self.transform.apply(("source", sources), ("target", targets))
    }

    /// `None` if `available` does not determine `wanted`. `free` must be part of `available`.
    pub(super) fn find(checks: &Checks, wanted: Positions, available: Positions, free: Positions) -> Option<Self> {
        let free = free | (wanted & available);
        let mut best = Equations::solve(checks, wanted, available, free)?;
        if let Some(chosen) = choose_one_by_one(checks, wanted - available, available, free)
            && let Some(other) = Equations::solve(checks, wanted, chosen | free, free)
            && cost(other.sources(), free) < cost(best.sources(), free)
        {
            best = other;
        }
        let sources: Vec<usize> = best.sources().iter().collect();
        let rows: Vec<Vec<u8>> = best.0.iter().map(|row| sources.iter().map(|&source| row[source]).collect()).collect();
        let local = wanted.iter().zip(&best.0).filter(|(target, row)| {
            checks.group(*target).is_some_and(|group| (Positions::support(row) - checks.members()[group]).is_empty())
        });
        Some(Self {
            transform: Transform::new(&rows, sources.len()),
            local: local.map(|(target, _)| target).collect(),
            targets: wanted.iter().collect(),
            sources,
        })
    }
}

/// Sources for `lost`, taking each target's cheapest repair given what the earlier ones read and rebuilt.
fn choose_one_by_one(checks: &Checks, lost: Positions, available: Positions, free: Positions) -> Option<Positions> {
    let local = |target| checks.peers(target).filter(|&peers| (peers - available).is_empty());
    let mut targets: Vec<usize> = lost.iter().collect();
    targets.sort_by_key(|&target| (local(target).is_none(), checks.group(target).is_none()));
    let mut known = free;
    for target in targets {
        let sources = match local(target) {
            Some(peers) if known.is_empty() || (peers - known).len() <= 1 => peers,
            _ => {
                let budget = &mut Budget(SEARCH_WORK / lost.len() as u64);
                cheapest_sources(checks, target, available | known, known, budget)?
            }
        };
        known = known | sources | Positions::single(target);
    }
    Some(known - lost)
}

/// For each target, its coefficient on every position of the stripe.
struct Equations(Vec<Vec<u8>>);

impl Equations {
    /// Expresses `wanted` in a basis of `available` that prefers `free`, then the targets' groups, then data.
    fn solve(checks: &Checks, wanted: Positions, available: Positions, free: Positions) -> Option<Self> {
        let n = checks.n();
        let near = wanted.iter().filter_map(|target| checks.peers(target)).fold(wanted, |near, peers| near | peers);
        // Pivots are the positions that are not read, so the least welcome go first.
        let mut order: Vec<usize> = (0..n).rev().collect();
        order.sort_by_key(|&position| (available.contains(position), free.contains(position), near.contains(position)));
        let mut rows = checks.rows();
        let pivots = gf::reduce(&mut rows, order);
        let indicator = |set: Positions| (0..n).map(|position| u8::from(set.contains(position))).collect::<Vec<_>>();

        let equation = |target: usize| {
            if available.contains(target) {
                return Some(indicator(Positions::single(target)));
            }
            let mut row = rows[pivots.iter().position(|&pivot| pivot == target)?].clone();
            row[target] = 0;
            (Positions::support(&row) - available).is_empty().then_some(row)
        };
        let mut equations = Self(wanted.iter().map(equation).collect::<Option<_>>()?);
        let at_hand = equations.sources() | free;
        for (target, row) in wanted.iter().zip(&mut equations.0).filter(|(target, _)| !available.contains(*target)) {
            if let Some(peers) = checks.peers(target).filter(|&peers| (peers - at_hand).is_empty()) {
                *row = indicator(peers);
            }
        }
        Some(equations)
    }

    fn sources(&self) -> Positions {
        self.0.iter().fold(Positions::default(), |sources, row| sources | Positions::support(row))
    }
}
