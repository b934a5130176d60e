//! The catalog's size, as files come and go.

use std::os::unix::fs::MetadataExt;

use lrcfs::fs::XattrMode;
use lrcfs::upkeep::Job;

use crate::mount::Mount;
use crate::rig::{KIB, Rig, default_code};

fn bloat(mount: &Mount) {
    for index in 0..400 {
        let name = format!("bloat{index}");
        mount.put(&name, 1);
        mount.fs.set_xattr(mount.ino(&name), b"user.bloat", &[1; 30 * KIB], XattrMode::Any, false).unwrap();
    }
    mount.fs.checkpoint().unwrap();
}

#[test]
fn a_catalog_that_has_shrunk_gives_its_space_back_and_its_new_copies_can_grow_again() {
    let rig = Rig::new(default_code(), 10, 0);
    let used = || rig.disks[rig.holders()[0]].join("catalog").metadata().unwrap().blocks();
    bloat(&rig.open());
    let peak = used();
    let mount = rig.open();
    mount.remove_set("bloat");
    // redb gives up the free end of its file a step at a time, as far as its last page in use.
    (0..20).for_each(|_| mount.fs.checkpoint().unwrap());
    drop(mount);
    assert!(used() < peak, "{} of {peak} blocks are still used", used());

    for disk in rig.holders() {
        rig.wipe(disk);
        rig.open().upkeep.replace(&rig.disks[disk], None, &Job::new()).unwrap();
    }
    bloat(&rig.open());
    rig.assert_whole();
}
