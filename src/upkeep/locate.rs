//! From a path to the shards that its bytes and their parities are in.

use std::collections::HashMap;

use super::status::code_status;
use super::{Location, Result, SegmentLocation, ShardLocation, Upkeep, UpkeepError};
use crate::fs::{Attr, Piece, ROOT};
use crate::store::Layout;
use crate::text::inert_path;

impl Upkeep {
    /// Looks up a path from the root of the pool, without following symbolic links.
    pub(super) fn resolve(&self, path: &[u8]) -> Result<Attr> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        let found =
            self.fs.getattr(ROOT).and_then(|root| names.try_fold(root, |dir, name| self.fs.lookup(dir.ino, name)));
        found.map_err(|error| UpkeepError::BadPath { path: path.to_vec(), error })
    }

    pub fn locate(&self, path: &[u8]) -> Result<Location> {
        let attr = self.resolve(path)?;
        // Until a segment is sealed, its last bytes have no shard yet.
        if self.pool().check_writable().is_ok() {
            self.fs.seal_all()?;
        }
        let (mut segments, mut indices, mut offset) = (Vec::<SegmentLocation>::new(), HashMap::new(), 0);
        loop {
            let step = self.fs.pieces(attr.ino, offset..attr.size);
            let (pieces, reached) = step.map_err(|error| UpkeepError::BadPath { path: path.to_vec(), error })?;
            for piece in pieces {
                let index = *indices.entry(piece.segment.id).or_insert_with(|| {
                    segments.push(self.describe(&piece));
                    segments.len() - 1
                });
                let (layout, Piece { range, .. }) = (piece.segment.layout(), piece);
                segments[index].bytes += range.end - range.start;
                // Two bands' worth touches every data shard that more would.
                for span in layout.spans(range.start..range.end.min(range.start + 2 * Layout::band_bytes(layout.k))) {
                    segments[index].shards[span.position].holds_file = true;
                }
            }
            if reached <= offset || reached >= attr.size {
                return Ok(Location { size: attr.size, segments });
            }
            offset = reached;
        }
    }

    fn describe(&self, Piece { offset, segment, .. }: &Piece) -> SegmentLocation {
        let (roster, code) = (self.pool().roster(), &segment.code);
        let shard = |(position, (&disk, &group)): (usize, (_, &Option<u8>))| {
            let role = match group {
                _ if position < code.k() => "data",
                Some(_) => "local parity",
                None => "global parity",
            };
            ShardLocation {
                disk: roster.member(disk).map(|member| inert_path(&member.path())).unwrap_or_default(),
                file: segment.id.shard_name(self.pool().id(), position),
                role: role.into(),
                group,
                holds_file: false,
                available: self.pool().link(disk).is_some() && !segment.owed().contains(position),
            }
        };
        let shards = segment.disks.iter().zip(code.groups()).enumerate().map(shard).collect();
        SegmentLocation {
            segment: segment.id.to_string(),
            first_offset: *offset,
            bytes: 0,
            code: code_status(code),
            shards,
        }
    }
}
