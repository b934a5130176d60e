//! What a request does not say about the process that made it. Where that cannot be found out, the answer grants least.

use fuser::Request;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Whether `gid` is the caller's group or one of its supplementary groups.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    if request.gid() == Some(gid) {
        return true;
    }
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or("");
    groups.split_whitespace().any(|group| group.parse() == Ok(gid))
}
