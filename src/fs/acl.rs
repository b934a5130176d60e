//! POSIX access control lists, in the form that Linux gives their extended attributes. The kernel enforces them;
//! keeping them in step with the mode, and inheriting them, is left to us.

use super::error::require;
use super::{FsError, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Each entry is a 16-bit tag, 16 bits of permissions and a 32-bit id, all little-endian.
pub struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (entries, rest) = bytes.strip_prefix(&VERSION).ok_or(FsError::Posix(libc::EINVAL))?.as_chunks();
        let acl = Self(entries.to_vec());
        require(rest.is_empty() && [OWNER, OWNING_GROUP, OTHER].into_iter().all(|tag| acl.has(tag)), libc::EINVAL)?;
        Ok(acl)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&VERSION, self.0.as_flattened()].concat()
    }

    fn has(&self, tag: u8) -> bool {
        self.0.iter().any(|entry| entry[0] == tag)
    }

    /// Where in the mode an entry's permissions show, if they do.
    fn shift(&self) -> impl Fn(u8) -> Option<u32> + use<> {
        let group = if self.has(MASK) { MASK } else { OWNING_GROUP };
        move |tag| {
            [(OWNER, 6), (group, 3), (OTHER, 0)].into_iter().find(|(shown, _)| *shown == tag).map(|(_, shift)| shift)
        }
    }

    /// The nine permission bits.
    pub fn mode(&self) -> u32 {
        let shift = self.shift();
        self.0
            .iter()
            .filter_map(|entry| Some(u32::from(entry[2] & 7) << shift(entry[0])?))
            .fold(0, |mode, bits| mode | bits)
    }

    pub fn with_mode(mut self, mode: u32) -> Self {
        let shift = self.shift();
        for entry in &mut self.0 {
            entry[2] = shift(entry[0]).map_or(entry[2], |shift| (mode >> shift & 7) as u8);
        }
        self
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }
}
