//! What we do with the kernel's end of a mount that fuser does not.

use std::io::IoSlice;
use std::os::fd::OwnedFd;

use fuser::ReplyData;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// The size of `fuse_out_header`: a length, an error and the request's number.
const HEADER_BYTES: usize = 16;

/// A duplicate of the session's descriptor.
pub struct Device(pub OwnedFd);

impl Device {
    /// Also true once the mount has ended.
    pub fn has_request(&self) -> bool {
        poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }

    /// Replies with the bytes of `slices`. fuser takes only one, and joining them is a tenth of the work of a read.
    pub fn reply(&self, request: u64, reply: ReplyData, slices: &[&[u8]]) {
        let len = HEADER_BYTES + slices.iter().map(|bytes| bytes.len()).sum::<usize>();
        let header = [&(len as u32).to_ne_bytes()[..], &[0; 4], &request.to_ne_bytes()].concat();
        let message: Vec<_> = [&header[..]].iter().chain(slices).map(|bytes| IoSlice::new(bytes)).collect();
        match rustix::io::writev(&self.0, &message) {
            // Dropping it would send a second answer. All that it holds is a count on the descriptor.
            Ok(_) => std::mem::forget(reply),
            Err(_) => reply.data(&slices.concat()),
        }
    }
}
