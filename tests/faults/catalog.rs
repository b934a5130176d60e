//! The catalog as its file grows and shrinks.

use lrcfs::fs::XattrMode;
use lrcfs::upkeep::Job;

use crate::mount::Mount;
use crate::rig::{KIB, Rig, default_code};

/// redb doubles its file, and then gives up the free end of it a step at a time.
fn bloat(mount: &Mount) {
    for index in 0..400 {
        let name = format!("bloat{index}");
        mount.put(&name, 1);
        mount.fs.set_xattr(mount.ino(&name), b"user.bloat", &[1; 30 * KIB], XattrMode::Any, false).unwrap();
    }
    mount.fs.checkpoint().unwrap();
}

#[test]
fn copies_that_were_made_of_an_emptied_catalog_can_grow_again() {
    let rig = Rig::new(default_code(), 10, 0);
    bloat(&rig.open());
    rig.open().remove_set("bloat");
    for disk in rig.holders() {
        rig.wipe(disk);
        rig.open().upkeep.replace(&rig.disks[disk], None, &Job::new()).unwrap();
    }
    bloat(&rig.open());
    rig.assert_whole();
}
