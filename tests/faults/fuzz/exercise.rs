//! A small pool with rows of every kind, and a user who does everything to it and ignores all errors.

use std::sync::Arc;

use lrcfs::fs::{Allocate, Fs, Ino, NewNode, ROOT, Rename, SNAPSHOTS, Seek, SetAttr, Wait, XattrMode};
use lrcfs::pool::{Access, Source};
use lrcfs::upkeep::{Job, Upkeep};

use crate::mount::Mount;
use crate::rig::{KIB, Rig};

/// The owner, one more user, the group, the mask and others.
pub const ACL: &[u8] = b"\x02\0\0\0\x01\0\x06\0\xff\xff\xff\xff\x02\0\x04\0\x07\0\0\0\x04\0\x04\0\xff\xff\xff\xff\
    \x10\0\x04\0\xff\xff\xff\xff\x20\0\0\0\xff\xff\xff\xff";

fn node(mode: u32) -> NewNode<'static> {
    NewNode { mode, target: b"target", ..NewNode::default() }
}

pub fn furnish(mount: &Mount) {
    let fs = &mount.fs;
    let dir = fs.create(ROOT, b"dir", &node(libc::S_IFDIR)).unwrap().ino;
    fs.set_xattr(dir, b"system.posix_acl_default", ACL, XattrMode::Any, false).unwrap();
    fs.create(dir, b"sub", &node(libc::S_IFDIR)).unwrap();
    fs.create(dir, b"symlink", &node(libc::S_IFLNK)).unwrap();
    fs.create_unnamed(dir, &node(libc::S_IFREG)).unwrap();
    mount.put("moved", 10 * KIB);
    fs.seal_all().unwrap();
    fs.move_step(1, 0).unwrap();
    mount.put("stored", 140 * KIB);
    fs.link(mount.ino("stored"), dir, b"link").unwrap();
    fs.seal_all().unwrap();
    fs.create_snapshot(b"old").unwrap();
    mount.write("stored", 1000, b"in a tail").unwrap();
    fs.copy_range(mount.ino("stored"), 500, mount.create("clone").unwrap(), 9000, 1000).unwrap();
    fs.sync().unwrap();
}

fn look_at(fs: &Fs, dir: Ino, depth: u8, found: &mut Vec<(Ino, Vec<u8>, Ino)>) {
    for entry in fs.read_dir(dir, 0, 50).unwrap_or_default().into_iter().filter(|entry| !entry.name.starts_with(b".")) {
        let ino = entry.attr.ino;
        fs.lookup(dir, &entry.name).ok();
        fs.readlink(ino).ok();
        fs.list_xattrs(ino).unwrap_or_default().iter().for_each(|name| drop(fs.get_xattr(ino, name)));
        for offset in [0, entry.attr.size.saturating_sub(100)] {
            fs.read(ino, offset, &mut vec![0; 200 * KIB], Wait::Yes).ok();
            [Seek::Data, Seek::Hole].into_iter().for_each(|to| drop(fs.seek(ino, offset, to)));
        }
        found.push((dir, entry.name, ino));
        if depth > 0 {
            look_at(fs, ino, depth - 1, found);
        }
    }
}

pub fn exercise(rig: &Rig, source: &Source) {
    let host = || Arc::new(rig.host.clone());
    lrcfs::upkeep::inspect(host(), source.clone()).ok();
    if let Ok(Ok(fs)) = rig.open_pool(source, Access::ReadOnly).map(Fs::salvage) {
        Upkeep::new(fs).extract(&rig.path("work/extracted"), &[], &Job::new()).ok();
    }
    let Ok(Ok(fs)) = rig.open_pool(source, Access::ReadWrite).map(Fs::open) else { return };
    let (upkeep, job, mut found) = (Upkeep::new(fs.clone()), Job::new(), vec![]);
    [ROOT, SNAPSHOTS].into_iter().for_each(|dir| look_at(&fs, dir, 3, &mut found));
    upkeep.tick();
    upkeep.status();
    upkeep.list_snapshots().ok();
    upkeep.locate(b"stored").ok();
    upkeep.scrub(None, &job).ok();

    upkeep.create_snapshot(b"new").ok();
    for (dir, name, ino) in &found {
        let (dir, ino) = (*dir, *ino);
        fs.touch_atime(ino, false).ok();
        fs.write(ino, 900, &[1; 200], true, Wait::Yes).ok();
        fs.allocate(ino, 5, 10, Allocate::PunchHole).ok();
        fs.create(ino, b"child", &node(libc::S_IFDIR)).ok();
        if let Ok(copy) = fs.create(dir, &[&name[..], b"2"].concat(), &node(libc::S_IFREG)) {
            fs.copy_range(ino, 0, copy.ino, 1, u64::MAX).ok();
        }
        fs.copy_range(ino, 0, ino, 1 << 20, 100).ok();
        fs.link(ino, ROOT, b"linked").ok();
        fs.setattr(ino, &SetAttr { mode: Some(0o600), ..SetAttr::default() }).ok();
        fs.setattr(ino, &SetAttr { size: Some(5000), ..SetAttr::default() }).ok();
        if let Some((other_dir, other_name, _)) = found.get(1) {
            fs.rename(dir, name, *other_dir, other_name, Rename::Exchange).ok();
        }
    }
    upkeep.delete_snapshot(b"old", &job).ok();
    upkeep.repair(&job).ok();
    for (dir, name, ino) in found.iter().rev() {
        fs.unlink(*dir, name).or_else(|_| fs.rmdir(*dir, name)).ok();
        fs.forget(*ino).ok();
    }
    upkeep.delete_snapshot(b"new", &job).ok();
    upkeep.tidy().ok();
    upkeep.status();
    upkeep.close().ok();
}
