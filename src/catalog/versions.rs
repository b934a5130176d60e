//! Rows that snapshots can see: inodes, names, extents and extended attributes.
//!
//! Each starts with the generation in which it was born. One that a snapshot can see is copied to the history before it
//! changes, under its key and the generation in which it died. So the live rows are read as if there were no snapshots.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::keys::{Bytes, Key, Tag};
use super::rows::{Row, decode, encode, merge};
use super::{CatalogError, Result, Rows};

pub type Generation = u32;

/// The tree as it is now, or as a snapshot has it.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub rows: &'a Rows,
    pub snapshot: Option<Generation>,
}

/// The generation in which a row was born, and the rest of its value.
pub(super) fn split_born(value: &[u8]) -> Result<(Generation, &[u8])> {
    let (born, rest) = value.split_first_chunk().ok_or_else(|| CatalogError::inconsistent("a row"))?;
    Ok((Generation::from_le_bytes(*born), rest))
}

/// A history row's live key, and the generation in which it died.
pub(super) fn split_died(key: &[u8]) -> Result<(&[u8], Generation)> {
    let (key, died) =
        key.get(1..).and_then(<[u8]>::split_last_chunk).ok_or_else(|| CatalogError::inconsistent("a key"))?;
    Ok((key, Generation::from_be_bytes(*died)))
}

fn in_history(key: &[u8]) -> Key {
    Key::new(Tag::History).bytes(key)
}

impl<'a> View<'a> {
    pub(super) fn get<T: DeserializeOwned>(self, key: &Key) -> Result<Option<T>> {
        if self.snapshot.is_some() {
            return Ok(self.scan(key, &key.clone().after(), false)?.next().transpose()?.map(|(_, value)| value));
        }
        self.rows.with_value(key, |value| decode(split_born(value)?.1))
    }

    /// The keys and values with `from <= key < to`.
    pub(super) fn scan<T: DeserializeOwned>(
        self,
        from: &Key,
        to: &Key,
        reverse: bool,
    ) -> Result<impl Iterator<Item = Result<(Key, T)>> + use<'a, T>> {
        let at = self.snapshot.unwrap_or(Generation::MAX);
        let if_born = move |(key, value): Row| {
            let (born, rest) = split_born(&value)?;
            (born <= at).then(|| Ok((key, decode(rest)?))).transpose()
        };
        let if_alive = move |(key, value): Row| {
            let (key, died) = split_died(&key)?;
            if at < died { if_born((Key::of(key), value)) } else { Ok(None) }
        };
        let live = self.rows.scan(from, to, reverse)?.filter_map(move |row| row.and_then(if_born).transpose());
        let history = self.snapshot.map(|_| self.rows.scan(&in_history(from), &in_history(to), reverse).map(Box::new));
        let history = history.transpose()?.into_iter().flatten();
        Ok(merge(live, history.filter_map(move |row| row.and_then(if_alive).transpose()), reverse))
    }
}

impl Rows {
    pub fn live(&self) -> View<'_> {
        View { rows: self, snapshot: None }
    }

    /// Writes or deletes a row. Returns whether its old version went to the history.
    pub(super) fn set_version<T: Serialize>(&mut self, key: &Key, value: Option<&T>) -> Result<bool> {
        let now = self.counters.generation;
        let mut kept = None;
        if let Some(newest) = self.counters.newest_snapshot {
            kept = self
                .with_value(key, |old| Ok((split_born(old)?.0 <= newest).then(|| Bytes::from_slice(old))))?
                .flatten();
        }
        let is_kept = kept.is_some();
        if is_kept {
            self.change(&in_history(key).u32(now), kept);
        }
        self.change(key, value.map(|value| encode(&now.to_le_bytes(), value)));
        Ok(is_kept)
    }
}
