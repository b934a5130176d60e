//! The search for the fewest positions that determine another.
//!
//! A repair is a sum of checks that is non-zero at the target and zero at every position not read. Apart from the
//! local check, each minimal one comes from a loss that leaves a single global check spare. The search lists those
//! losses; each group then adds the multiple of its local check that cancels the most members.

use super::checks::Checks;
use super::losses::{Budget, Losses};
use super::{Positions, gf};

/// The cheapest sources found for `target`, counting those outside `free` first. The local repair wins a tie.
///
/// The answer is exact unless the budget runs out. `available` must not hold `target`.
pub(super) fn cheapest_sources(
    checks: &Checks,
    target: usize,
    available: Positions,
    free: Positions,
    budget: &mut Budget,
) -> Option<Positions> {
    let missing = Positions::all(checks.n()) - available - Positions::single(target);
    let mut losses = Losses::new(checks);
    for position in missing.iter() {
        // A failed push means that every remaining check is zero there already.
        losses.push(position);
    }
    let best = checks.peers(target).filter(|&peers| (peers - available).is_empty());
    let mut search = Search { checks, ungrouped: checks.ungrouped(), target, missing, free, best, losses, budget };
    if search.losses.spare_checks() > 0 {
        search.extend(&checks.by_group(available), None);
    }
    search.best
}

/// Orders sets of sources, cheapest first.
pub(super) fn cost(sources: Positions, free: Positions) -> (usize, usize) {
    ((sources - free).len(), sources.len())
}

struct Search<'a> {
    checks: &'a Checks,
    ungrouped: Positions,
    target: usize,
    missing: Positions,
    free: Positions,
    best: Option<Positions>,
    losses: Losses<'a>,
    budget: &'a mut Budget,
}

impl Search<'_> {
    /// Leaves more of `candidates` unread. Right after a new `anchor`, the next must be one of its group.
    fn extend(&mut self, candidates: &[usize], anchor: Option<usize>) {
        if self.losses.spare_checks() == 1 {
            self.budget.spend(self.checks.n() * (self.checks.globals() + 8));
            let found = self.sources(&self.losses.last_check());
            self.best = self.best.into_iter().chain(found).min_by_key(|&sources| cost(sources, self.free));
            return;
        }
        let choices = anchor.map_or(candidates.len(), |anchor| self.losses.peers_ahead(anchor, candidates));
        for (index, &position) in candidates[..choices].iter().enumerate() {
            if !self.budget.spend(self.losses.push_work()) {
                return;
            }
            let anchor = self.losses.would_anchor(position).then_some(position);
            if self.losses.push(position) {
                self.extend(&candidates[index + 1..], anchor);
                self.losses.pop(position);
            }
        }
    }

    /// The cheapest repair that sums the global checks with these `weights`.
    fn sources(&self, weights: &[u8]) -> Option<Positions> {
        let mut values = [0; Positions::CAPACITY];
        for (position, value) in values[..self.checks.n()].iter_mut().enumerate() {
            *value = gf::dot(weights, self.checks.point(position));
        }
        let other_than = |set: Positions, value: u8| set.iter().filter(|&p| values[p] != value).collect::<Positions>();
        let mut support = other_than(self.ungrouped, 0);
        for &members in self.checks.members() {
            let mut savings = [0u16; 256];
            for member in members.iter() {
                savings[values[member] as usize] += if self.free.contains(member) { 1 } else { 256 };
            }
            let kept = members.contains(self.target).then_some(values[self.target]);
            let choices = if (members & self.missing).is_empty() { members } else { members & self.missing };
            let choices = choices.iter().map(|member| values[member]).filter(|&value| Some(value) != kept);
            support = support | other_than(members, choices.max_by_key(|&value| savings[value as usize])?);
        }
        support.contains(self.target).then(|| support - Positions::single(self.target))
    }
}
