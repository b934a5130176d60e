//! From bytes of segments that do not decode to the paths of the files that had them.

use std::ops::Range;

use super::Result;
use super::work::Work;
use crate::catalog::{Address, Ino, Rows, View};
use crate::fs::{ROOT, SNAPSHOTS_NAME};
use crate::text::inert;

const STEP: usize = 1024;

impl Work<'_> {
    /// In the live tree and in every snapshot.
    pub fn lost_files(&self) -> Result<Vec<String>> {
        if self.lost.is_empty() {
            return Ok(vec![]);
        }
        let rows = self.fs.inspect(|rows| Ok(rows.frozen()))?;
        let mut addresses = vec![];
        for (&number, ranges) in &self.lost {
            ranges.iter().try_for_each(|range| add_addresses(&rows, number, range, &mut addresses))?;
        }
        addresses.sort_unstable_by_key(|range: &Range<Address>| range.start);
        let mut paths = vec![];
        if !addresses.is_empty() {
            walk(rows.live(), vec![], &addresses, &mut paths)?;
            for snapshot in rows.snapshots()? {
                let view = View { rows: &rows, snapshot: Some(snapshot.generation) };
                walk(view, [SNAPSHOTS_NAME, b"/", &snapshot.name, b"/"].concat(), &addresses, &mut paths)?;
            }
        }
        paths.sort();
        Ok(paths)
    }
}

fn add_addresses(rows: &Rows, segment: u32, range: &Range<u64>, addresses: &mut Vec<Range<Address>>) -> Result<()> {
    let (mut at, end) = (range.start as u32, range.end as u32);
    while let Some(chunk) = rows.chunks_in(segment, at, 1)?.pop().filter(|chunk| chunk.offset < end && at < end) {
        let len = chunk.len.min(end - chunk.offset);
        addresses.push(chunk.address..chunk.address + u64::from(len));
        at = chunk.offset + len;
    }
    Ok(())
}

fn walk(view: View, prefix: Vec<u8>, lost: &[Range<Address>], paths: &mut Vec<String>) -> Result<()> {
    let mut pending = vec![(ROOT, prefix, 0)];
    while let Some((dir, prefix, after)) = pending.pop() {
        let listing = view.listing(dir, after, STEP)?;
        pending.extend(listing.last().map(|(_, last)| (dir, prefix.clone(), last.offset)));
        for (name, entry) in listing {
            match view.inode(entry.ino)? {
                Some(inode) if inode.is_dir() && inode.parent == dir && entry.ino != ROOT => {
                    pending.push((entry.ino, [&prefix[..], &name, b"/"].concat(), 0))
                }
                Some(inode) if has_any(view, entry.ino, inode.size, lost)? => {
                    paths.push(inert(&[&prefix[..], &name].concat()))
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn has_any(view: View, ino: Ino, size: u64, lost: &[Range<Address>]) -> Result<bool> {
    let overlaps = |range: Range<Address>| {
        lost.get(lost.partition_point(|lost| lost.end <= range.start)).is_some_and(|lost| lost.start < range.end)
    };
    let mut from = 0;
    loop {
        let extents = view.extents(ino, from..size, STEP)?;
        let Some(last) = extents.last() else { return Ok(false) };
        if extents.iter().any(|extent| overlaps(extent.addresses())) {
            return Ok(true);
        }
        from = last.end();
    }
}
