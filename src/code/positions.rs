//! Sets of positions in a stripe.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

/// A set of positions in a stripe, each below [`Positions::CAPACITY`].
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Positions(u128);

impl Positions {
    /// The length of the longest code.
    pub const CAPACITY: usize = 128;

    /// Every position below `n`, as far as the capacity goes.
    pub fn all(n: usize) -> Self {
        Self(if n >= Self::CAPACITY { u128::MAX } else { (1 << n) - 1 })
    }

    /// The set that holds only `position`.
    ///
    /// # Panics
    /// If `position` is not below [`Positions::CAPACITY`]. Every position of a code is.
    pub fn single(position: usize) -> Self {
        assert!(position < Self::CAPACITY, "no code has a position {position}");
        Self(1 << position)
    }

    /// Where `row` is not zero.
    pub(super) fn support(row: &[u8]) -> Self {
        (0..row.len()).filter(|&position| row[position] != 0).collect()
    }

    /// Adds `position`.
    ///
    /// # Panics
    /// As [`Positions::single`] does.
    pub fn insert(&mut self, position: usize) {
        self.0 |= Self::single(position).0;
    }

    /// Takes `position` out, if it is there.
    pub fn remove(&mut self, position: usize) {
        if self.contains(position) {
            self.0 ^= 1 << position;
        }
    }

    /// Whether `position` is in the set.
    pub fn contains(&self, position: usize) -> bool {
        position < Self::CAPACITY && (self.0 >> position) & 1 != 0
    }

    /// How many positions the set holds.
    pub fn len(&self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set holds no position.
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// The positions in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<usize> for Positions {
    fn from_iter<I: IntoIterator<Item = usize>>(positions: I) -> Self {
        positions.into_iter().fold(Self::default(), |set, position| set | Self::single(position))
    }
}

impl BitOr for Positions {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Positions {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Positions {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for Positions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn works_at_both_ends_of_the_range() {
        let mut set: Positions = [127, 0, 64].into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 64, 127]);
        assert_eq!((Positions::all(128) - set).len(), 125);
        assert_eq!(set & Positions::all(64), Positions::single(0));
        assert!(Positions::all(0).is_empty() && !set.contains(128));
        set.remove(128);
        set.remove(127);
        set.insert(1);
        assert_eq!(format!("{set:?}"), "{0, 1, 64}");
    }
}
