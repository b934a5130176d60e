//! A bounded table of answers already worked out.

use std::collections::HashMap;
use std::hash::Hash;

use parking_lot::RwLock;

/// A pool meets few patterns of loss at a time, so starting afresh when full costs little.
const MAX_ENTRIES: usize = 1024;

pub(super) struct Memo<K, V>(RwLock<HashMap<K, V>>);

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub fn new() -> Self {
        Self(RwLock::new(HashMap::new()))
    }

    /// Holds no lock during `compute`, so a slow answer never delays a known one.
    pub fn get_or(&self, key: K, compute: impl FnOnce() -> V) -> V {
        if let Some(value) = self.0.read().get(&key) {
            return value.clone();
        }
        let value = compute();
        let mut entries = self.0.write();
        if entries.len() >= MAX_ENTRIES {
            entries.clear();
        }
        entries.insert(key, value.clone());
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn remembers_and_stays_bounded() {
        let memo = Memo::new();
        for key in 0..3 * MAX_ENTRIES {
            assert_eq!(memo.get_or(key, || key), key);
            assert_eq!(memo.get_or(key, || 0), key);
            assert!(memo.0.read().len() <= MAX_ENTRIES);
        }
    }
}
