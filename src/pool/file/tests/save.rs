use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, chown, symlink};

use super::*;

/// The text of a file that held `before`, once its disks are `disks`.
fn with_disks(before: &str, disks: &[&str]) -> String {
    let folder = Folder::new();
    PoolFile { disks: folder.paths(disks), ..folder.load(before).unwrap() }.save().unwrap();
    folder.text()
}

#[test]
fn a_new_file_is_commented_and_loads_again() {
    let folder = Folder::new();
    let pool = PoolFile {
        path: folder.file.clone(),
        id: Some(7),
        code: Some(CodeChoice::default()),
        disks: folder.paths(&["disks/0", "/mnt/b"]),
        spares: folder.paths(&["~", " s ", "a\"b'c\\", "line\r\nbreak", "#,]"]),
        settings: Settings::default(),
    };
    pool.save().unwrap();
    assert_eq!(PoolFile::load(&folder.file).unwrap(), pool);
    let written = r#".

id = "00000000000000000000000000000007"
k = 6
r = 3
d = 4
code = "auto"
disks = [
    "disks/0",
    "/mnt/b",
]
spares = [
    "./~",
"#;
    assert!(folder.text().contains(written) && folder.text().contains("# cache_size"), "{}", folder.text());
    assert_eq!(fs::read_dir(&folder.root).unwrap().count(), 1);
}

#[test]
fn comments_stay_with_their_disks() {
    let before = "disks = [ # all\n  # left\n  './a/', # one, 1\n  'b',  # two\n  # right\n  'c' # three\n] # end\n";
    let cases: [(&[&str], &str); 5] = [
        (&["b", "c"], "\n  # left\n  'b',  # two\n  # right\n  'c' # three\n"),
        (&["a", "b"], "\n  # left\n  './a/', # one, 1\n  'b'  # two\n  # right\n"),
        (&["a", "x", "c"], "\n  # left\n  './a/', # one, 1\n  \"x\",  # two\n  # right\n  'c' # three\n"),
        (&["b", "a", "c"], "\n  'b',  # two\n  # left\n  './a/', # one, 1\n  # right\n  'c' # three\n"),
        (&["a", "b", "c", "x"], "\n  # left\n  './a/', # one, 1\n  'b',  # two\n  # right\n  'c', # three\n  \"x\"\n"),
    ];
    for (disks, inside) in cases {
        assert_eq!(with_disks(before, disks), format!("disks = [ # all{inside}] # end\n"));
    }
}

#[test]
fn a_list_keeps_its_layout() {
    assert_eq!(with_disks("disks = ['a', 'b']", &["b", "x", "y"]), r#"disks = ['b', "x", "y"]"#);
    assert_eq!(with_disks("disks = [ 'a', 'b' ]", &["b"]), "disks = [ 'b' ]");
    let rows = "disks = [\n\t'a', 'b', # row\n]";
    assert_eq!(with_disks(rows, &["a"]), "disks = [\n\t'a', # row\n]");
    assert_eq!(with_disks(rows, &["b"]), "disks = [\n\t'b', # row\n]");
    assert_eq!(with_disks("k = 6 # no newline", &["a"]), "k = 6 # no newline\ndisks = [\n    \"a\",\n]\n");
}

#[test]
fn a_spare_brings_its_spelling_and_comment_when_it_becomes_a_disk() {
    let folder = Folder::new();
    let mut pool = folder.load("disks = [\n 'a', # old\n]\nspares = [\n './s/', # new\n]\n").unwrap();
    pool.disks = std::mem::take(&mut pool.spares);
    pool.save().unwrap();
    assert_eq!(folder.text(), "disks = [\n './s/', # new\n]\nspares = [\n]\n");
}

#[test]
fn keys_are_added_changed_and_deleted_in_the_files_own_encoding() {
    let before = "# Été\n\n# mine\ncache_size='1 gb'\nk   = 4 # data\ndisks = [\n 'é',\n]\n";
    let id = format!("id = \"{:032x}\"\n", 1);
    let code = "k   = 6 # data\nr = 3\nd = 4\ncode = \"auto\"\n";
    let after = format!("# Été\n\n{id}# mine\ncache_size='1 gb'\n{code}disks = [\n 'é',\n \"b\",\n]\n");
    let folder = Folder::new();
    for (before, after) in as_editors_save(before).into_iter().zip(as_editors_save(&after)) {
        let old = folder.load(before).unwrap();
        let (code, disks) = (Some(CodeChoice::default()), folder.paths(&["é", "b"]));
        PoolFile { id: Some(1), code, disks, settings: Settings::default(), ..old }.save().unwrap();
        assert_eq!(fs::read(&folder.file).unwrap(), after);
    }
    PoolFile { id: None, code: None, ..folder.load(after).unwrap() }.save().unwrap();
    assert_eq!(folder.text(), "# Été\n\n# mine\ncache_size='1 gb'\n # data\ndisks = [\n 'é',\n \"b\",\n]\n");
}

#[test]
fn any_change_to_any_layout_loads_again_and_keeps_the_comments_of_what_stays() {
    let file = Path::new("/pool/pool.toml");
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let pick = |random: &mut fastrand::Rng| {
            let mut names = ["a", "b", "c", "d", "e", "f"];
            random.shuffle(&mut names);
            names[..random.usize(..=6)].to_vec()
        };
        let (old, new) = (pick(&mut random), pick(&mut random));
        let gaps = ["", "", " ", "\n", "\r\n  ", "\n\n # x, ]\n", "\n #\r\n"];
        let mut text = format!("disks = [{}", random.choice(gaps).unwrap());
        let mut comments = Vec::new();
        for (index, name) in old.iter().enumerate() {
            let comma = if index + 1 < old.len() || random.bool() { "," } else { "" };
            text += &format!("'./{name}'{}{comma}", random.choice(gaps).unwrap());
            if random.bool() {
                text += &format!(" # about {name}\n");
                comments.extend(new.contains(name).then(|| format!("# about {name}")));
            }
            text += random.choice(gaps).unwrap();
        }
        text += "]\n";

        let disks = new.iter().map(|name| file.with_file_name(name)).collect();
        let wanted = PoolFile { disks, ..parse::pool_file(&text, file).unwrap() };
        let edited = edit::apply(text.clone(), file, &wanted).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!(parse::pool_file(&edited, file).unwrap(), wanted, "seed {seed}");
        let spellings = old.iter().filter(|name| new.contains(name)).map(|name| format!("'./{name}'"));
        for kept in spellings.chain(comments) {
            assert!(edited.contains(&kept), "seed {seed}: {kept} is gone\n{text}\n{edited}");
        }
    }
}

#[test]
fn nothing_is_written_if_nothing_changed() {
    let folder = Folder::new();
    let pool = folder.load("k='6'\r\ndisks=[ './a/' ,'b']\n").unwrap();
    let inode = fs::metadata(&folder.file).unwrap().ino();
    pool.save().unwrap();
    assert_eq!(fs::metadata(&folder.file).unwrap().ino(), inode);
}

#[test]
fn links_mode_and_owner_survive() {
    let (folder, elsewhere) = (Folder::new(), Folder::new());
    symlink(&folder.file, &elsewhere.file).unwrap();
    let mut pool = PoolFile { path: elsewhere.file.clone(), ..folder.load("").unwrap() };
    fs::remove_file(&folder.file).unwrap();
    pool.save().unwrap();

    fs::set_permissions(&folder.file, fs::Permissions::from_mode(0o640)).unwrap();
    if rustix::process::geteuid().is_root() {
        chown(&folder.file, Some(1234), Some(5678)).unwrap();
    }
    let attributes = || fs::metadata(&folder.file).map(|file| (file.mode(), file.uid(), file.gid())).unwrap();
    let before = attributes();
    pool.disks = folder.paths(&["a"]);
    pool.save().unwrap();
    assert_eq!(attributes(), before);
    assert!(elsewhere.file.is_symlink() && folder.text().contains("\"a\""));
}

#[test]
fn a_refused_save_leaves_the_file_alone() {
    let folder = Folder::new();
    let pool = folder.load("disks = ['a']").unwrap();
    let latin1 = PoolFile { disks: vec![folder.root.join(OsStr::from_bytes(b"caf\xe9"))], ..pool.clone() };
    assert!(latin1.check_save().unwrap_err().to_string().contains(r"caf\xe9 is not valid UTF-8"));
    assert!(matches!(latin1.save(), Err(PoolFileError::NotUtf8 { .. })));
    let twice = PoolFile { spares: pool.disks.clone(), ..pool.clone() };
    assert!(matches!(twice.save(), Err(PoolFileError::Unsavable { .. })));
    assert_eq!(folder.text(), "disks = ['a']");

    fs::write(&folder.file, "Dear diary").unwrap();
    assert!(matches!(pool.save(), Err(PoolFileError::Invalid { .. })));
    assert_eq!(folder.text(), "Dear diary");
}

#[test]
fn a_slip_in_a_setting_does_not_stop_a_disk_being_recorded() {
    let folder = Folder::new();
    let pool = folder.load("disks = ['b']").unwrap();
    fs::write(&folder.file, "cach_size = 1\ndisks = ['a']").unwrap();
    pool.save().unwrap();
    assert_eq!(folder.text(), "cach_size = 1\ndisks = [\"b\"]");
}
