//! Which losses a code corrects, decided one position at a time.
//!
//! A loss is correctable when its columns in the parity checks are independent. The first loss in a group, its
//! *anchor*, uses up the local check. Each later one adds its point less the anchor's to a basis, and a position in
//! no group adds its point. So the loss is correctable for as long as that basis stays independent.

use std::ops::ControlFlow;

use super::checks::Checks;
use super::{Positions, gf};

/// The work that a search may still do, in about field multiplications. Unlike time, it is the same on every machine.
pub(super) struct Budget(pub u64);

impl Budget {
    /// Returns false once the budget has run out.
    pub fn spend(&mut self, work: usize) -> bool {
        self.0 = self.0.saturating_sub(work as u64);
        !self.is_spent()
    }

    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }
}

/// Why a search for an uncorrectable loss ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    Uncorrectable,
    OutOfBudget,
}

/// The losses that a search must find correctable.
#[derive(Clone, Copy)]
pub(super) enum Demand {
    /// Every loss of at most this many further positions.
    Any(usize),
    /// Every loss that meets Hall's condition: no more losses beyond the anchors than there are global checks.
    Hall,
}

/// A correctable loss that grows and shrinks like a stack.
pub(super) struct Losses<'a> {
    checks: &'a Checks,
    anchors: Vec<Option<usize>>,
    /// One row per pivot, each 1 at its own pivot and 0 at the earlier ones, and room for one more.
    basis: Vec<u8>,
    pivots: Vec<usize>,
}

impl<'a> Losses<'a> {
    pub fn new(checks: &'a Checks) -> Self {
        let width = checks.globals();
        let anchors = vec![None; checks.members().len()];
        Self { checks, anchors, basis: vec![0; (width + 1) * width], pivots: Vec::with_capacity(width) }
    }

    /// `None` if `lost` is not correctable.
    pub fn of(checks: &'a Checks, lost: Positions) -> Option<Self> {
        let mut losses = Self::new(checks);
        lost.iter().all(|position| losses.push(position)).then_some(losses)
    }

    /// The number of global checks that the loss has not used up.
    pub fn spare_checks(&self) -> usize {
        self.checks.globals() - self.pivots.len()
    }

    /// Whether `position` would be the first loss in its group.
    pub fn would_anchor(&self, position: usize) -> bool {
        self.checks.group(position).is_some_and(|group| self.anchors[group].is_none())
    }

    /// What one [`Losses::push`] costs at most.
    pub fn push_work(&self) -> usize {
        16 + (self.pivots.len() + 2) * self.checks.globals()
    }

    /// Loses `position` too. If that would be uncorrectable, changes nothing and returns false.
    pub fn push(&mut self, position: usize) -> bool {
        let width = self.checks.globals();
        let (basis, rest) = self.basis.split_at_mut(self.pivots.len() * width);
        let row = &mut rest[..width];
        let point = self.checks.point(position);
        match self.checks.group(position).map(|group| &mut self.anchors[group]) {
            None => row.copy_from_slice(point),
            Some(Some(anchor)) => {
                for ((value, a), b) in row.iter_mut().zip(point).zip(self.checks.point(*anchor)) {
                    *value = a ^ b;
                }
            }
            Some(vacant) => {
                *vacant = Some(position);
                return true;
            }
        }
        for (index, &pivot) in self.pivots.iter().enumerate() {
            let factor = row[pivot];
            gf::add_scaled(row, factor, &basis[index * width..][..width]);
        }
        let Some(pivot) = row.iter().position(|&value| value != 0) else { return false };
        let scale = gf::inv(row[pivot]);
        row.iter_mut().for_each(|value| *value = gf::mul(scale, *value));
        self.pivots.push(pivot);
        true
    }

    /// Undoes the last successful push, which was of `position`.
    pub fn pop(&mut self, position: usize) {
        match self.checks.group(position) {
            Some(group) if self.anchors[group] == Some(position) => self.anchors[group] = None,
            _ => drop(self.pivots.pop()),
        }
    }

    /// With one spare check left: the weights of the global checks whose sum is orthogonal to the basis.
    pub fn last_check(&self) -> Vec<u8> {
        let width = self.checks.globals();
        let mut weights: Vec<u8> = (0..width).map(|column| u8::from(!self.pivots.contains(&column))).collect();
        for (index, &pivot) in self.pivots.iter().enumerate().rev() {
            weights[pivot] = gf::dot(&self.basis[index * width..][..width], &weights);
        }
        weights
    }

    /// Tests every extension of this loss by `candidates` that `demand` covers.
    ///
    /// Members of a group must be adjacent in `candidates`.
    pub fn verify(&mut self, candidates: &[usize], demand: Demand, budget: &mut Budget) -> ControlFlow<Stop> {
        (0..candidates.len()).try_for_each(|first| self.verify_from(&candidates[first..], demand, budget))
    }

    /// As [`Losses::verify`], for only the extensions that hold the first candidate.
    pub fn verify_from(&mut self, candidates: &[usize], demand: Demand, budget: &mut Budget) -> ControlFlow<Stop> {
        let Some((&position, rest)) = candidates.split_first() else { return ControlFlow::Continue(()) };
        let anchors = self.would_anchor(position);
        let demand = match demand {
            Demand::Any(count) if count > usize::from(anchors) => Demand::Any(count - 1),
            Demand::Hall if self.spare_checks() > 0 => Demand::Hall,
            _ => return ControlFlow::Continue(()),
        };
        if !budget.spend(self.push_work()) {
            return ControlFlow::Break(Stop::OutOfBudget);
        }
        if !self.push(position) {
            return ControlFlow::Break(Stop::Uncorrectable);
        }
        let outcome = match demand {
            // A loss alone in its group never matters, so an anchor is only tried with company.
            _ if anchors => (0..self.peers_ahead(position, rest))
                .try_for_each(|next| self.verify_from(&rest[next..], demand, budget)),
            Demand::Any(0) => ControlFlow::Continue(()),
            Demand::Hall if self.spare_checks() == 0 => ControlFlow::Continue(()),
            _ => self.verify(rest, demand, budget),
        };
        self.pop(position);
        outcome
    }

    /// How many of the first `candidates` share the group of `position`.
    pub fn peers_ahead(&self, position: usize, candidates: &[usize]) -> usize {
        candidates.iter().take_while(|&&other| self.checks.group(other) == self.checks.group(position)).count()
    }

    /// The most `candidates` that can always be lost as well, given that `known` can, and whether that is exact
    /// rather than as far as the budget went.
    pub fn margin(&mut self, candidates: Positions, known: usize, budget: &mut Budget) -> (usize, bool) {
        let candidates = self.checks.by_group(candidates);
        for safe in known..candidates.len() {
            if let ControlFlow::Break(stop) = self.verify(&candidates, Demand::Any(safe + 1), budget) {
                return (safe, stop == Stop::Uncorrectable);
            }
        }
        (candidates.len(), true)
    }
}
