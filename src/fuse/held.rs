//! Which inodes the kernel holds. One that has lost its last name lives for as long as the kernel does so.

use std::collections::{HashMap, HashSet};

use crate::fs::Ino;

/// Neighbouring inodes are mostly used together, so counting them in runs takes a few bytes each.
const RUN: u64 = 16;

/// The kernel adds up the replies that named an inode, and hands the sum back when it lets go. A new reply can overtake
/// that message, so nothing less than a count tells that an inode is free.
#[derive(Default)]
pub struct Held {
    /// Counts wrap, which is harmless: only their return to zero matters.
    runs: HashMap<u64, [u32; RUN as usize]>,
    orphans: HashSet<Ino>,
}

impl Held {
    /// Counts one reply that names `ino`.
    pub fn hold(&mut self, ino: Ino) {
        let count = &mut self.runs.entry(ino / RUN).or_default()[(ino % RUN) as usize];
        *count = count.wrapping_add(1);
    }

    /// Notes that `ino` has no name. Returns whether it can be reclaimed now.
    pub fn orphan(&mut self, ino: Ino) -> bool {
        let held = self.runs.get(&(ino / RUN)).is_some_and(|run| run[(ino % RUN) as usize] != 0);
        if held {
            self.orphans.insert(ino);
        }
        !held
    }

    /// Takes back `replies` of those that named `ino`. Returns whether it can be reclaimed now.
    pub fn release(&mut self, ino: Ino, replies: u64) -> bool {
        let Some(run) = self.runs.get_mut(&(ino / RUN)) else { return false };
        let count = &mut run[(ino % RUN) as usize];
        *count = count.wrapping_sub(replies as u32);
        let free = *count == 0;
        if run.iter().all(|count| *count == 0) {
            self.runs.remove(&(ino / RUN));
        }
        free && self.orphans.remove(&ino)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_orphan_outlives_a_late_release_of_earlier_replies() {
        let mut held = Held::default();
        (0..3).for_each(|_| held.hold(7));
        held.hold(8);
        assert!(!held.orphan(7));
        assert!(!held.release(7, 2));
        assert!(held.release(7, 1));
        assert!(!held.release(8, 1), "it has a name");
        assert!(held.runs.is_empty() && held.orphans.is_empty());
    }

    #[test]
    fn an_orphan_that_nobody_holds_goes_at_once() {
        assert!(Held::default().orphan(7));
    }
}
