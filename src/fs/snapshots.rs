//! Making and deleting snapshots.

use super::error::require;
use super::namespace::check_name;
use super::state::State;
use super::types::INO_BITS;
use super::{Fs, FsError, Result};
use crate::catalog::Generation;

const STEP_ROWS: usize = 512;

impl State {
    pub fn snapshot_named(&self, name: &[u8]) -> Result<Option<Generation>> {
        Ok(self.rows.snapshots()?.iter().find(|snapshot| snapshot.name == name).map(|snapshot| snapshot.generation))
    }
}

impl Fs {
    /// Takes the same time however many files there are, and returns once it is durable.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(|state| {
            require(state.snapshot_named(name)?.is_none(), libc::EEXIST)?;
            require(state.rows.counters.generation >> (u64::BITS - INO_BITS) == 0, libc::EOVERFLOW)?;
            state.rows.create_snapshot(name);
            Ok(())
        })?;
        self.sync()
    }

    /// Its space comes back with [`Fs::sweep_history`].
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.change(|state| {
            let generation = state.snapshot_named(name)?.ok_or(FsError::Posix(libc::ENOENT))?;
            Ok(state.rows.remove_snapshot(generation)?)
        })?;
        self.sync()
    }

    /// Drops the old rows that no snapshot can see any more, for as long as `go_on` allows.
    pub fn sweep_history(&self, go_on: impl Fn() -> bool) -> Result<()> {
        let (mut after, mut seen) = (vec![], vec![]);
        while self.lock().rows.counters.sweep_due && go_on() {
            self.edit(|rows| {
                let snapshots = rows.snapshots()?;
                // The rows already passed were judged with a snapshot that has gone since.
                if !seen.iter().all(|snapshot| snapshots.contains(snapshot)) {
                    after.clear();
                }
                let old_rows = rows.old_rows(&after, false, STEP_ROWS)?;
                for row in old_rows.iter().filter(|row| row.seen_by(&snapshots).is_empty()) {
                    rows.remove_old_row(row)?;
                }
                match old_rows.last() {
                    Some(last) => after.clone_from(&last.key),
                    None => rows.counters.sweep_due = false,
                }
                seen = snapshots;
                Ok(())
            })?;
        }
        Ok(())
    }
}
