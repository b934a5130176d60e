//! `extract`.

use super::{as_nobody, json, script, small_pool};
use crate::harness::{Pool, require_root};

/// A pool with the folder `tree` in it, unmounted.
fn holding(pool: Pool, make_tree: &str) -> Pool {
    let mounted = pool.mount("dev,suid");
    script(&pool, &format!("mkdir tree; (cd tree; {make_tree}); cp -a tree mnt"));
    mounted.unmount();
    pool
}

#[test]
fn every_kind_of_file_comes_out_as_it_went_in_and_the_pool_is_not_written() {
    require_root();
    let pool = holding(
        small_pool(),
        r#"
        fill .; ln big sub/hard; ln -s ../nowhere link; mkfifo pipe; ln pipe pipe2; mknod null c 1 3; mknod loop b 7 300
        touch empty $'odd\n\xff' .lrcfs-extract.tmp "$(printf 'n%.0s' {1..255})"
        truncate -s 1T sparse; echo middle | dd of=sparse bs=1G seek=5 conv=notrunc status=none
        chown -h 12:34 big link pipe; chmod 6755 big; setfattr -n user.tag -v 1 big sub
        setfacl -m u:12:r sub/1; setfacl -d -m u:12:rx sub; chmod 555 sub; touch -hd '2001-02-03 04:05:06.789' link sub big
        "#,
    );
    script(
        &pool,
        r#"
        disks() { find disk? -printf '%p %s %T@\n'; }
        listing() {
            (cd "$1"; find . ! -type d -printf '%p %n %s\n'; find . -printf '%p %y %m %U:%G %T@ %l\n'; stat -c %t:%T null loop
             getfattr -hd -m - big sub sub/1) | sort
        }
        before=$(disks)
        for round in first again; do
            lrcfs extract pool.toml new/out
            diff -a <(listing tree) <(listing new/out/tree)
        done
        [ "$(disks)" = "$before" ]
        cd new/out/tree; cmp big ../../../tree/big; [ big -ef sub/hard ]; [ "$(stat -c %b sparse)" -lt 1000 ]
        [ "$(dd if=sparse bs=1 skip=5G count=6 status=none)" = middle ]
        "#,
    );
}

#[test]
fn nothing_is_written_outside_dest_or_over_what_is_there() {
    let pool =
        holding(small_pool(), "fill .; mkdir disk; touch disk/x; echo new > kept; ln -s ../../outside/target link");
    let mounted = pool.mount("");
    script(
        &pool,
        r#"
        mkdir -p outside out/tree; echo safe > outside/target; cp -a disk0 out/tree/disk; echo old > out/tree/kept
        ln -s ../../outside out/tree/sub; ln -s ../../outside/target out/tree/big
        ln -s ../../outside/target out/tree/.lrcfs-extract.tmp
        guarded() { find outside out/tree/{disk,kept} -printf '%p %s %m %T@ %C@\n'; }
        before=$(guarded)
        exits 1 lrcfs extract mnt out; says '4 files not extracted'; [ -L out/tree/link ]
        exits 1 lrcfs extract mnt out tree/sub/1
        [ "$(guarded)" = "$before" ]

        ln -s disk1 alias
        for dest in disk0 disk0/new alias/a/b out/tree/disk/new; do exits 1 lrcfs extract mnt $dest; says 'inside the disk'; done
        exits 1 lrcfs extract mnt mnt/copy; says 'inside the pool'
        exits 1 lrcfs extract mnt fresh/../disk0/new
        for path in ../x tree/../.. tree/absent tree/link/x; do exits 1 lrcfs extract mnt fresh tree/big $path; done
        [ ! -e fresh ]; [ ! -e disk0/new ]; [ ! -e disk1/a ]
        lrcfs extract mnt some mnt/tree/sub/2 tree/sub/2; [ "$(find some -type f)" = some/tree/sub/2 ]
        "#,
    );
    mounted.unmount();
}

#[test]
fn a_pool_beyond_repair_gives_what_it_has_and_the_rest_when_disks_return() {
    let pool = holding(Pool::new(), r"fill .; mv big $'big\e[2J'; touch empty");
    let disks = super::status(&pool)["disks"].as_array().unwrap().clone();
    let group: Vec<usize> = (0..10).filter(|&index| disks[index]["group"] == 0).collect();
    pool.lose(&group);
    let report = json(pool.command("extract").arg(pool.root.join("out")));
    assert!(report["lost_files"].as_array().unwrap().contains(&r"tree/big\x1b[2J".into()), "{report}");

    let read = |path: &str| std::fs::read(pool.root.join(path)).unwrap();
    let (whole, partial) = (read("tree/big\x1b[2J"), read("out/tree/big\x1b[2J.partial"));
    assert!(whole.len() == partial.len() && whole.iter().zip(&partial).all(|(a, b)| a == b || *b == 0));
    let salvaged = partial.iter().filter(|&&byte| byte != 0).count();
    assert!((whole.len() * 2 / 5..whole.len() * 3 / 5).contains(&salvaged), "{salvaged}");
    script(
        &pool,
        r#"
        [ -e out/tree/empty ]; [ ! -e out/tree/$'big\e[2J' ]
        exits 4 lrcfs extract pool.toml other; says '  tree/big\x1b[2J'
        set -- away*; mv "$1" "disk${1#away}"
        exits 3 lrcfs extract pool.toml out
        diff -r -x '*.partial' tree out/tree
        "#,
    );
}

#[test]
fn files_can_be_rescued_into_another_pool() {
    let (pool, other) = (holding(small_pool(), "fill ."), small_pool());
    let (_mounted, rescue) = (pool.mount("ro"), other.mount(""));
    script(&pool, &format!("lrcfs extract mnt '{0}/out'; diff -r tree '{0}/out/tree'", rescue.display()));
}

#[test]
fn a_user_gets_the_files_but_no_set_id_bit_of_another() {
    let pool = holding(small_pool(), "fill .; chmod 4755 big; chmod 555 sub");
    script(&pool, "mkdir out; chown -R 65534 disk? out");
    let report = json(as_nobody(&pool).args(["extract", "pool.toml", "out"]));
    assert!(report["notes"][0].as_str().unwrap().contains("as root"), "{report}");
    assert_eq!(script(&pool, "diff -r tree out/tree; stat -c %u:%a out/tree/{big,sub}"), "65534:755\n65534:555");
}
