//! Mounts and unmounts for an ordinary user, through the setuid program that comes with libfuse.

use std::ffi::OsString;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::mount::MountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

use super::options::{Admit, FLAGS};
use super::{MountError, Options};

/// Words in a complaint, and what to do about it. The first match counts.
const ADVICE: [(&str, &str); 6] = [
    ("user_allow_other", "Have root add the line user_allow_other to /etc/fuse.conf, or leave the option out."),
    ("write access", "Mount on a directory of your own."),
    ("not owned by user", "Mount on a directory of your own."),
    ("not found in", "Only root and the user who mounted it can unmount it."),
    ("mount_max", "Have root raise mount_max in /etc/fuse.conf."),
    ("not permitted", "fusermount3 has to be setuid root, and cannot work under no_new_privs. Or use sudo."),
];

/// Mounts at `point`, and returns the device.
pub fn mount(name: &Path, point: &Path, options: &Options) -> Result<OwnedFd, MountError> {
    let failed = |cause| MountError::Attach { point: point.into(), cause };
    let (ours, theirs) = UnixStream::pair().map_err(failed)?;
    let mut command = command();
    command.arg("-o").arg(option_list(name, options)).env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs));
    run(command, point)?;
    receive_device(&ours).map_err(failed)
}

pub fn unmount(point: &Path, lazy: bool) -> Result<(), MountError> {
    let mut command = command();
    command.arg(if lazy { "-uz" } else { "-u" });
    run(command, point)
}

fn command() -> Command {
    let mut command = Command::new("fusermount3");
    command.env("LC_ALL", "C").stdin(Stdio::null());
    command
}

fn run(mut command: Command, point: &Path) -> Result<(), MountError> {
    let output = command.arg("--").arg(point).output().map_err(MountError::NoFusermount)?;
    let complaint = match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => return Ok(()),
        "" => format!("fusermount3 failed: {}", output.status),
        complaint if complaint.ends_with("resource busy") => return Err(MountError::Busy(point.into())),
        complaint => complaint.to_owned(),
    };
    let known = ADVICE.iter().find(|(words, _)| complaint.contains(words));
    let advice = known.map_or("Root needs no fusermount3: try sudo.", |(_, advice)| advice);
    Err(MountError::Fusermount { complaint, advice })
}

fn option_list(name: &Path, options: &Options) -> OsString {
    let mut words = vec!["subtype=lrcfs", "default_permissions"];
    // Of the access-time flags only this one is known to every fusermount3. The kernel leaves them all to us anyway.
    words.extend(options.flags.contains(MountFlags::NOATIME).then_some("noatime"));
    let flags = options.flags.difference(MountFlags::NODIRATIME);
    words.extend(FLAGS.iter().filter(|(flag, ..)| flags.contains(*flag)).map(|(_, set, _)| *set));
    words.extend((options.admit != Admit::Nobody).then_some("allow_other"));
    words.extend(options.contexts.iter().map(String::as_str));
    let mut list = (words.join(",") + ",fsname=").into_bytes();
    for &byte in name.as_os_str().as_bytes() {
        list.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
        list.push(byte);
    }
    OsString::from_vec(list)
}

fn receive_device(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)?;
    let device = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    device.ok_or_else(|| io::Error::other("fusermount3 sent no descriptor"))
}
