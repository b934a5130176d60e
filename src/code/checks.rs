//! A code seen through its parity checks: the sums that are zero on every stripe.
//!
//! Each group has a *local check*, the XOR of its members. The other checks are *global*, and a position's *point*
//! is its coefficient in each of them. Most questions about a code reduce to questions about these short points.

use super::{Positions, gf};

pub(super) struct Checks {
    groups: Vec<Option<u8>>,
    members: Vec<Positions>,
    globals: usize,
    points: Vec<u8>,
}

impl Checks {
    /// Checks with all points zero. Groups must be numbered from 0 with no gap.
    pub fn new(groups: Vec<Option<u8>>, globals: usize) -> Self {
        let count = groups.iter().flatten().max().map_or(0, |&last| last as usize + 1);
        let mut members = vec![Positions::default(); count];
        for (position, group) in groups.iter().enumerate() {
            if let Some(group) = group {
                members[*group as usize].insert(position);
            }
        }
        Self { points: vec![0; groups.len() * globals], groups, members, globals }
    }

    /// The checks of a systematic generator, or why `groups` are not its groups.
    pub fn of_generator(generator: &[u8], k: usize, groups: Vec<Option<u8>>) -> Result<Self, String> {
        let row = |position: usize| &generator[position * k..][..k];
        let mut parities = Positions::all(groups.len()) - Positions::all(k);
        for (group, &members) in Self::new(groups.clone(), 0).members.iter().enumerate() {
            let sums_to_zero = (0..k).all(|i| members.iter().fold(0, |sum, member| sum ^ row(member)[i]) == 0);
            // The local check stands in for the check that defines the group's first parity.
            match (members & parities).iter().next() {
                Some(parity) if sums_to_zero => parities.remove(parity),
                _ => return Err(format!("group {group} has no local parity")),
            }
        }
        let mut checks = Self::new(groups, parities.len());
        for (check, parity) in parities.iter().enumerate() {
            checks.point_mut(parity)[check] = 1;
            for (data, &coefficient) in row(parity).iter().enumerate() {
                checks.point_mut(data)[check] = coefficient;
            }
        }
        Ok(checks)
    }

    /// The systematic generator, if the checks leave the first `k` positions free and fix all the others.
    pub fn generator(&self, k: usize) -> Option<Vec<u8>> {
        let mut rows = self.rows();
        let pivots = gf::reduce(&mut rows, (k..self.n()).chain(0..k));
        let identity = (0..k * k).map(|i| u8::from(i / k == i % k));
        let parities = rows.iter().take(pivots.len()).flat_map(|row| row[..k].iter().copied());
        pivots.iter().copied().eq(k..self.n()).then(|| identity.chain(parities).collect())
    }

    /// Every check as a row of `n` coefficients.
    pub fn rows(&self) -> Vec<Vec<u8>> {
        let local = self.members.iter().map(|members| (0..self.n()).map(|p| u8::from(members.contains(p))).collect());
        let global = (0..self.globals).map(|check| (0..self.n()).map(|p| self.point(p)[check]).collect());
        local.chain(global).collect()
    }

    pub fn n(&self) -> usize {
        self.groups.len()
    }

    /// The number of global checks, which is the length of a point.
    pub fn globals(&self) -> usize {
        self.globals
    }

    pub fn groups(&self) -> &[Option<u8>] {
        &self.groups
    }

    /// The members of each group.
    pub fn members(&self) -> &[Positions] {
        &self.members
    }

    #[inline]
    pub fn group(&self, position: usize) -> Option<usize> {
        self.groups[position].map(usize::from)
    }

    /// The other members of the group of `position`, if it has one.
    pub fn peers(&self, position: usize) -> Option<Positions> {
        self.group(position).map(|group| self.members[group] - Positions::single(position))
    }

    /// The positions in no group.
    pub fn ungrouped(&self) -> Positions {
        (0..self.n()).filter(|&position| self.groups[position].is_none()).collect()
    }

    /// The positions of `set`, group after group, then those in no group.
    pub fn by_group(&self, set: Positions) -> Vec<usize> {
        let parts = self.members.iter().copied().chain([self.ungrouped()]);
        parts.flat_map(|part| (part & set).iter()).collect()
    }

    #[inline]
    pub fn point(&self, position: usize) -> &[u8] {
        &self.points[position * self.globals..][..self.globals]
    }

    pub fn point_mut(&mut self, position: usize) -> &mut [u8] {
        &mut self.points[position * self.globals..][..self.globals]
    }
}
