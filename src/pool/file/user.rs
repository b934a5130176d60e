//! Who is asking: the home that `~` means, and whose pool file may name a command.

use std::env;
use std::ffi::{CStr, CString, OsStr};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::text::{inert_path, shell_quote};

/// The user that this process runs as, and the one who became root through sudo to start it.
#[derive(Clone, Copy)]
pub(super) struct Users {
    running: u32,
    sudo: Option<u32>,
}

impl Users {
    pub fn current() -> Self {
        Self::new(rustix::process::geteuid().as_raw(), env::var("SUDO_UID").ok().as_deref())
    }

    /// `sudo -u other` sets `SUDO_UID` too, but then the point is to act as that other user.
    fn new(running: u32, sudo_uid: Option<&str>) -> Self {
        Self { running, sudo: sudo_uid.filter(|_| running == 0).and_then(|uid| uid.parse().ok()) }
    }

    fn home(self, home_variable: Option<PathBuf>) -> Option<PathBuf> {
        match self.sudo {
            Some(uid) => account_home(Account::Id(uid)),
            None => home_variable.filter(|home| home.is_absolute()).or_else(|| account_home(Account::Id(self.running))),
        }
    }
}

/// The home of the user called `name`, or of the invoking user if `name` is empty.
pub(super) fn home(name: &str) -> Option<PathBuf> {
    match name {
        "" => Users::current().home(env::var_os("HOME").map(PathBuf::from)),
        _ => account_home(Account::Name(&CString::new(name).ok()?)),
    }
}

enum Account<'a> {
    Id(u32),
    Name(&'a CStr),
}

fn account_home(account: Account) -> Option<PathBuf> {
    let mut entry = MaybeUninit::<libc::passwd>::uninit();
    let mut strings = vec![0; 64 << 10];
    let mut found = std::ptr::null_mut();
    // SAFETY: every pointer is valid for the call, and the length given is the buffer's. `found` is then null or
    // points at `entry`, filled in with C strings in `strings`; both outlive the copy made below.
    let home = unsafe {
        let (entry, buffer, len) = (entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len());
        match account {
            Account::Id(uid) => libc::getpwuid_r(uid, entry, buffer, len, &mut found),
            Account::Name(name) => libc::getpwnam_r(name.as_ptr(), entry, buffer, len, &mut found),
        };
        CStr::from_ptr(found.as_ref().filter(|entry| !entry.pw_dir.is_null())?.pw_dir)
    };
    Some(PathBuf::from(OsStr::from_bytes(home.to_bytes()))).filter(|home| home.is_absolute())
}

/// Decides whether a command may be taken from the file at `path`, given its owner and mode.
pub(super) fn check_trust(path: &Path, owner: u32, mode: u32, users: Users) -> Result<(), String> {
    let refuse = |cause: String, remedy: String| {
        let (shown, quoted) = (inert_path(path), shell_quote(path));
        Err(format!("alert_command is not run, because {cause} {shown}\n  Check the command, then: {remedy} {quoted}"))
    };
    if owner != 0 && owner != users.running && Some(owner) != users.sudo {
        return refuse(format!("another user ({owner}) owns"), format!("chown {}", users.running));
    }
    if mode & 0o002 != 0 {
        return refuse("anyone can write to".to_owned(), "chmod o-w".to_owned());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_files_and_roots_are_trusted() {
        let cases = [
            (1000, 0o664, Users::new(1000, None), true),
            (0, 0o644, Users::new(1000, None), true),
            (1000, 0o644, Users::new(0, Some("1000")), true),
            (1000, 0o644, Users::new(0, None), false),
            (1001, 0o644, Users::new(0, Some("1000")), false),
            (1000, 0o644, Users::new(1001, Some("1000")), false),
            (0, 0o646, Users::new(0, None), false),
        ];
        for (index, (owner, mode, users, trusted)) in cases.into_iter().enumerate() {
            assert_eq!(check_trust(Path::new("/pool.toml"), owner, mode, users).is_ok(), trusted, "case {index}");
        }
    }

    #[test]
    fn under_sudo_home_is_the_invoking_users() {
        let variable = || Some(PathBuf::from("/from/the/variable"));
        let roots = home("root");
        assert!(roots.is_some());
        assert_eq!(Users::new(0, None).home(variable()), variable());
        assert_eq!(Users::new(0, Some("0")).home(variable()), roots);
        assert_eq!(Users::new(0, Some("4000000123")).home(variable()), None);
        assert_eq!(Users::new(0, None).home(Some(PathBuf::new())), roots);
    }
}
